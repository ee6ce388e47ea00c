"""What the commands for studies share."""

import argparse
import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from fem_on.cli import options, terminal
from fem_on.errors import InputError
from fem_on.runtime import launch

if TYPE_CHECKING:
    from fem_on.case import Case

_PIECE = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def values(text: str) -> list[Any]:
    """Values parted by commas. A comma inside brackets or quotes parts nothing."""
    items, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "," and not depth:
            items.append("")
        else:
            items[-1] += piece
    if not all(item.strip() for item in items):
        raise argparse.ArgumentTypeError(f"a value is missing in {text!r}; write them as 0.001,0.01")
    return [options.value(item.strip()) for item in items]


def add_folder(parser: argparse.ArgumentParser, *, required: bool, verify: bool = True) -> None:
    parser.add_argument(
        "--out", type=options.path, required=required, metavar="DIR", help="the study's folder"
    )
    if verify:
        parser.add_argument("--verify", action="store_true", help="estimate errors too, from finer runs")
    parser.add_argument("--overwrite", action="store_true", help="replace a different study in DIR")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def common(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that `add_folder` stands for."""
    progress = not arguments.quiet and launch.speaks() and launch.on_terminal()
    verify = {"verify": arguments.verify} if "verify" in arguments else {}
    return {"out": arguments.out, "overwrite": arguments.overwrite, "progress": progress, **verify}


def read_case(arguments: argparse.Namespace) -> "Case":
    from fem_on.runtime.parallel import together
    from fem_on.runtime.stack import MPI

    with together(MPI.COMM_WORLD):
        return options.read_case(arguments)


def case_or_result(arguments: argparse.Namespace) -> Any:
    if not arguments.case.is_dir():
        return read_case(arguments)
    if arguments.set:
        raise InputError(f"--set changes a case file, and {arguments.case} is a folder. Give the case file.")
    return arguments.case


def say_rows(rows: Sequence[Mapping[str, Any]], without: Sequence[str] = ()) -> None:
    names = [name for name in rows[0] if name not in without]
    lines = [names, *([_cell(name, row[name]) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    terminal.say("\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines))


def say_folder(arguments: argparse.Namespace, *names: str) -> None:
    if arguments.out is not None:
        terminal.say(f"Wrote {', '.join(str(arguments.out / name) for name in names)}")


def _cell(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "-" if math.isnan(value) else format(value, ".2g" if name.endswith("error") else ".6g")
