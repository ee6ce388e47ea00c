"""Fit the sensitivity Pe1 ~ sigma^alpha that keeps the efficiency as patches widen."""

import argparse

from fem_on.cli import options, studying, terminal

COLLECTIVE = True


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    for flag, text in (
        ("--sigmas", "widths of the first patch, besides the case's own"),
        ("--ends", "search times (default: the case's)"),
        ("--taus", "horizons (default: five from T/100 to T)"),
    ):
        parser.add_argument(flag, type=studying.values, required=flag == "--sigmas", metavar="A,B", help=text)
    studying.add_folder(parser, required=False)


def execute(arguments: argparse.Namespace) -> None:
    case = studying.read_case(arguments)

    from fem_on.studies.rescaling import rescale_sensitivity

    result = rescale_sensitivity(
        case, arguments.sigmas, ends=arguments.ends, taus=arguments.taus, **studying.common(arguments)
    )
    if arguments.quiet:
        return
    studying.say_rows(result.exponents)
    if apart := [str(r["time.end"]) for r in result.exponents if r["spread"] > r["spread_unscaled"] / 2]:
        terminal.say(
            f"The curves do not collapse at T = {', '.join(apart)}: no exponent halves their spread."
        )
    if len(result.exponents) > 1:
        edge = "" if result.interior else ", which is at an end of those tried"
        terminal.say(f"The best search time is {result.best_time}{edge}.")
    studying.say_folder(arguments, "exponents.csv", "rescaling.csv", "rescaling.png")
