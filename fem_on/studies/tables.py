"""Tidy tables as CSV files."""

import csv
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from fem_on.output.files import replacing

type Row = dict[str, Any]


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, rows[0]))
        writer.writerows(map(_cell, row.values()) for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Real):
        return "" if math.isnan(value) else str(value)
    text = "" if value is None else " ".join(str(value).split())
    # A spreadsheet would compute these, and takes a leading apostrophe to mean text.
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
