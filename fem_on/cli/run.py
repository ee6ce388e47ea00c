"""Run a case and write its results.

Ctrl-C saves and stops. For a parallel run, start it with the mpiexec that sits beside fem-on.
"""

import argparse
from typing import Any

from fem_on.cli import options, terminal
from fem_on.runtime import launch

COLLECTIVE = True


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    parser.add_argument("--out", type=options.path, required=True, metavar="DIR", help="the result folder")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="continue the run in DIR")
    existing.add_argument("--overwrite", action="store_true", help="replace the result in DIR")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def execute(arguments: argparse.Namespace) -> None:
    from fem_on.runtime.parallel import together
    from fem_on.runtime.stack import MPI

    with together(MPI.COMM_WORLD):
        case = options.read_case(arguments)

    from fem_on.simulation import run

    result = run(
        case,
        arguments.out,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet and launch.speaks() and launch.on_terminal(),
    )
    if not arguments.quiet:
        resolution = result.summary.get("resolution", {})
        terminal.say_table(
            {
                "uptake": f"{result.uptake:.6g}",
                "resolution": ", ".join(_figure(*item) for item in resolution.items() if item[1] is not None),
                "results": f"{arguments.out} (open {arguments.out / 'fields.pvd'} in ParaView)",
            }
        )


def _figure(name: str, value: Any) -> str:
    return f"{name.replace('_', ' ')} {format(value, '.3g') if isinstance(value, float) else value}"
