"""Count the peaks of the density in each frame, and give their prominence ratio h1/h2.

CASE may also be the folder of a result, which is then read and not run again.
"""

import argparse
from typing import TYPE_CHECKING, Any

from fem_on.cli import options, studying, terminal

if TYPE_CHECKING:
    from fem_on.studies.modes import Modes

COLLECTIVE = True


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    parser.add_argument(
        "--noise",
        type=float,
        default=0.05,
        help="the least prominence, over the peak's height (default: 0.05)",
    )
    parser.add_argument(
        "--least-share", type=float, default=1e-3, help="the least share of the population (default: 0.001)"
    )
    parser.add_argument(
        "--out", type=options.path, metavar="FILE", help="a CSV file with a row for each peak"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")


def execute(arguments: argparse.Namespace) -> None:
    from fem_on.output.files import refuse_existing, writing
    from fem_on.runtime.parallel import on_root
    from fem_on.runtime.stack import MPI
    from fem_on.studies.modes import multimodality
    from fem_on.studies.tables import write_table

    source, file = studying.case_or_result(arguments), arguments.out
    if file is not None:
        on_root(MPI.COMM_WORLD, lambda: refuse_existing(file, arguments.overwrite))
    frames = multimodality(source, noise=arguments.noise, least_share=arguments.least_share)
    studying.say_rows(
        [{"time": modes.time, "peaks": len(modes.peaks), "h1/h2": modes.ratio} for modes in frames]
    )

    def write() -> None:
        with writing(file):
            file.parent.mkdir(parents=True, exist_ok=True)
        write_table(file, [row for modes in frames for row in _rows(modes)])

    if file is not None:
        on_root(MPI.COMM_WORLD, write)
        terminal.say(f"Wrote {file}")


def _rows(modes: "Modes") -> list[dict[str, Any]]:
    """A row for each peak, or an empty one for a level density."""
    blank: dict[str, Any] = {"time": modes.time, "peaks": len(modes.peaks), "ratio": modes.ratio}
    blank |= dict.fromkeys(("x", "y", "height", "prominence", "share"))
    return [
        blank
        | dict(zip("xy", peak.location, strict=False))
        | {"height": peak.height, "prominence": peak.prominence, "share": peak.share}
        for peak in modes.peaks
    ] or [blank]
