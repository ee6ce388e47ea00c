"""Arguments that several commands share."""

import argparse
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_on.case import Case


def path(text: str) -> Path:
    if not text:  # an unset shell variable, which Path would take for the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()


def value(text: str) -> Any:
    """A TOML value, or else the text itself, so that strings need no second pair of quotes."""
    try:
        (parsed,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        try:
            return float(text)  # TOML refuses .5 and 5.
        except ValueError:
            return text
    return parsed


def assignment(text: str, form: str) -> tuple[str, str]:
    """The two sides of an equals sign. `form` shows how to write them."""
    key, equals, rest = text.partition("=")
    if not (equals and key.strip()):
        hint = ". Put the case file before this option" if text.lower().endswith(".toml") else ""
        raise argparse.ArgumentTypeError(f"write {form}, not {text!r}{hint}")
    return key.strip(), rest.strip()


def _setting(text: str) -> tuple[str, Any]:
    key, rest = assignment(text, "KEY=VALUE, such as model.tau=0.01")
    return key, value(rest)


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=path, metavar="CASE", help="a TOML case file")
    parser.add_argument(
        "--set",
        type=_setting,
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="change values of the case, such as model.tau=0.01",
    )


def read_case(arguments: argparse.Namespace) -> "Case":
    """The case that the arguments of `add_case` describe."""
    from fem_on.case import load_case

    case = load_case(arguments.case)
    return case.replace(dict(arguments.set)) if arguments.set else case
