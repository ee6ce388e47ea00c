"""Estimate the error of a run's numbers, by running it finer in space and in time.

CASE may also be the folder of a result.
"""

import argparse

from fem_on.cli import options, studying, terminal

COLLECTIVE = True


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    studying.add_folder(parser, required=False, verify=False)


def execute(arguments: argparse.Namespace) -> None:
    case = studying.case_or_result(arguments)

    from fem_on.studies.verification import verify

    result = verify(case, **studying.common(arguments))
    if arguments.quiet:
        return
    studying.say_rows(result.rows)
    run, space, time = result.resolutions
    steps = "slices" if "slices" in run else "steps"
    # Windows solved along shortest paths have no slices.
    in_time = f" {steps.title()}: {run[steps]}, then {time[steps]}." if run[steps] or time[steps] else ""
    terminal.say(f"Vertices: {run['vertices']:,}, then {space['vertices']:,}.{in_time}")
    studying.say_folder(arguments, "verify.csv")
