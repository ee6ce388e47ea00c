"""Recompute the figures of doi:10.3389/fphy.2018.00153, and test its claims.

The same command continues an interrupted study. Under mpiexec the runs are spread over the ranks.
"""

import argparse

from fem_on.cli import studying, terminal

COLLECTIVE = True


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mode",
        choices=("quick", "full", "tiny"),
        default="quick",
        help="full has every run of the paper; tiny only shows that all works (default: quick)",
    )
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="PART",
        help="any of limits, transients, horizons, invariance, interaction and stopping",
    )
    studying.add_folder(parser, required=True, verify=False)


def execute(arguments: argparse.Namespace) -> None:
    from fem_on.studies.paper import recompute_paper

    rows = recompute_paper(mode=arguments.mode, only=arguments.only, **studying.common(arguments))
    if arguments.quiet:
        return
    for row in rows:
        terminal.say(f"{row['holds']:10}  {row['claim']} ({row['reading']})\n{'':12}{row['measured']}")
    terminal.say(f"The figures are in {arguments.out}")
