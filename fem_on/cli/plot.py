"""Draw snapshots and curves of a result, or of several side by side."""

import argparse

from fem_on.cli import options, terminal
from fem_on.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", type=options.path, nargs="+", metavar="DIR", help="a result folder")
    parser.add_argument("--out", type=options.path, metavar="FOLDER", help="where to draw (default: DIR)")
    parser.add_argument("--field", default="density", help="the field to draw (default: density)")
    parser.add_argument("--times", type=float, nargs="+", metavar="T", help="when to take the snapshots")
    parser.add_argument("--animate", action="store_true", help="also write animation.gif")
    parser.add_argument("--overwrite", action="store_true", help="replace pictures that fem-on did not draw")


def execute(arguments: argparse.Namespace) -> None:
    from fem_on.plotting import plot

    folders = arguments.folders
    if len(folders) > 1 and arguments.out is None:
        raise InputError("Name a folder for the pictures, with --out.")
    paths = plot(
        folders[0] if len(folders) == 1 else {str(folder): folder for folder in folders},
        arguments.out,
        field=arguments.field,
        times=arguments.times,
        animate=arguments.animate,
        overwrite=arguments.overwrite,
    )
    terminal.say("\n".join(f"Wrote {path}" for path in paths))
