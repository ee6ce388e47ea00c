"""Write a commented case file to start from."""

import argparse
import shlex
from pathlib import Path

from fem_on.cli import options, terminal


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        type=options.path,
        nargs="?",
        default=Path("case.toml"),
        metavar="PATH",
        help="a .toml file, or a folder to put case.toml in (default: case.toml)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")


def execute(arguments: argparse.Namespace) -> None:
    from fem_on.case import STARTER
    from fem_on.output.files import refuse_existing, replacing, writing

    path = arguments.path
    if path.is_dir() or not (path.suffix or path.exists()):
        path = path / "case.toml"
    refuse_existing(path, arguments.overwrite)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_text(STARTER, encoding="utf-8")
    terminal.say(f"Wrote {path}. Edit it, then: fem-on run {shlex.quote(str(path))} --out results")
