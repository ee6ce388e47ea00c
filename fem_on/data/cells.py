"""The cells of text tables as people save them, and the numbers in them."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from fem_on.arrays import Floats
from fem_on.data.dates import is_date
from fem_on.errors import InputError
from fem_on.text import read_text
from fem_on.wording import shown


class Row(NamedTuple):
    """A row that is not blank. `mark` is the "#" or "# " that its line began with, if any."""

    line: int
    cells: list[str]
    mark: str = ""


class Sheet(NamedTuple):
    """The rows of a file. For text, also its separator, and whether its rows begin with a quote."""

    rows: list[Row]
    separator: str = ""
    quoted: bool = False


class Typed(str):
    """A cell that its file holds as a number, so that its decimal mark is not in doubt."""


TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0", "present": "1", "absent": "0"}
MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "\\n", "none", "nd", "n.d.", "nodata", "missing")
) | {"-", "--", "\u2013", "\u2014", ".", "?", "#n/a", "#div/0!", "#value!", "#num!"}
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 200
_COMMENT = re.compile(r" *#(?!N/A)[# ]*")


def _convention(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}'\u2019 ][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_CONVENTIONS = {"point": _convention(".", ","), "comma": _convention(",", ".")}
_PLAIN = {"point": str.maketrans("", "", ",'\u2019 "), "comma": str.maketrans(",", ".", ".'\u2019 ")}
_TYPESET = str.maketrans("\u2212\u00a0\u202f\u2009", "-   ", "\u200b")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _CONVENTIONS.values())


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a truth value or a date, as no heading does."""
    return is_number(cell) or cell.lower() in TRUTH or is_date(cell)


def read_text_sheet(path: Path, least: int) -> Sheet:
    """A text table whose rows of data hold at least `least` values."""
    # Only the numbers matter, and they are the same in every old code page.
    lines = read_text(path, strict=False).translate(_TYPESET).split("\n")
    filled = [line for line in lines if line.strip() and not line.startswith("# ")]
    sample = filled[:: len(filled) // _SAMPLE + 1]
    trials = {separator: _trial(sample, separator, least) for separator in _SEPARATORS}
    most = max(trial.rows for trial in trials.values())
    # Spaces and commas also occur inside cells, so they are chosen only where no other separator fits.
    separator = max(
        _SEPARATORS,
        key=lambda mark: (2 * trials[mark].rows > most, mark not in ", " and most > 0, trials[mark].score),
    )
    quoted = 2 * sum(line.startswith('"') for line in sample) > len(sample)
    return Sheet(_rows(lines, separator, trials[separator].width, path), separator, quoted)


class _Trial(NamedTuple):
    """How well a separator fits: the rows of data that it gives, and their usual number of cells."""

    rows: int
    width: int
    score: tuple[int, int]


def _trial(lines: Sequence[str], separator: str, least: int) -> _Trial:
    rows = [_cells(line, separator) for line in lines]
    rows = [
        _cells(line, separator, quoting=False) if cells[-1].endswith("\n") else cells
        for line, cells in zip(lines, rows, strict=True)
    ]
    counts = [sum(is_value(cell.strip()) for cell in cells) if len(cells) > 1 else 0 for cells in rows]
    widths = [len(cells) for cells, count in zip(rows, counts, strict=True) if count >= least]
    width = mode(widths) if widths else 0
    return _Trial(len(widths), width, (sum(len(cells) == width for cells in rows), sum(counts)))


def _cells(line: str, separator: str, quoting: bool = True) -> list[str]:
    """The cells of one line. The last ends in a line break if its quote is still open."""
    line = " ".join(line.split()) if separator == " " else line
    if quoting and '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line + "\n"], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def _rows(lines: Sequence[str], separator: str, width: int, path: Path) -> list[Row]:
    rows, index = [], 0
    while index < len(lines):
        line, mark, count = lines[index], "", 1
        if found := _COMMENT.match(line):
            line, mark = line[found.end() :], "#" if found[0].lstrip() == "#" else "# "
        cells = _cells(line, separator)
        unclosed = cells[-1].endswith("\n")
        if unclosed or ('"' in line and len(cells) != width):
            # If this line and the next are whole rows as they stand, a quote is just part of the text.
            below = next((other for other in lines[index + 1 : index + 9] if other.strip()), line)
            plain = _cells(line, separator, quoting=False)
            if mark or len(plain) == width == len(_cells(below, separator, quoting=False)):
                cells = [re.sub(r'^"(.*)"$', r"\1", cell) for cell in plain]
            elif unclosed:
                cells, count = _over_lines(lines, index, separator, width, path)
        if any(cells := [cell.strip() for cell in cells]):
            rows.append(Row(index + 1, cells, mark))
        index += count
    return rows


def _over_lines(
    lines: Sequence[str], index: int, separator: str, width: int, path: Path
) -> tuple[list[str], int]:
    """A row with line breaks in a quoted cell, and its number of lines. It may not swallow other rows."""
    rest = (lines[number].strip(" ") + "\n" for number in range(index, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        cells = next(reader)
        taken = lines[index : index + reader.line_num]
        plain = [_cells(line, separator, quoting=False) for line in taken]
        whole = sum(len(row) >= width and sum(map(is_number, row)) > 1 for row in plain)
        if whole < 2 and len(taken) > 1 and taken[-1].count('"') % 2:
            return cells, len(taken)
    raise InputError(f"{path}, line {index + 1}: a quote is never closed, or this is not a table.")


def as_cell(value: Any) -> str:
    """A value of a workbook or a layer, as a text table would hold it."""
    if isinstance(value, float | np.floating):
        return Typed(value)
    return "" if value is None else str(value).translate(_TYPESET).strip().removeprefix("'")


def to_numbers(
    cells: list[str], lines: Sequence[int], path: Path, key: str, decimal: str | None, doubt: bool
) -> Floats:
    """The cells as numbers, NaN where missing, under the one decimal mark that fits them all.

    Args:
        lines: The line of each cell.
        doubt: Whether "1.234" might be a thousand and more, as in a file separated by semicolons.
    """
    if decimal != "comma" and not doubt and not any("_" in cell for cell in cells):
        try:
            return _finite(np.array(cells, float), cells, lines, path)
        except ValueError:
            pass
    numbers = np.array([cell if isinstance(cell, Typed) else "nan" for cell in cells], float)
    present = [index for index, cell in enumerate(cells) if cell.lower() not in MISSING and type(cell) is str]
    misfits = {
        name: next((index for index in present if not _CONVENTIONS[name].fullmatch(cells[index])), None)
        for name in ([decimal] if decimal else _CONVENTIONS)
    }
    fitting = [name for name, misfit in misfits.items() if misfit is None]
    if not fitting:
        bad = max(index for index in misfits.values() if index is not None)
        cause = "does not have the file's decimal mark" if is_number(cells[bad]) else "is not a number"
        mend = "Mend it, or leave the cell empty"
        if cells[bad].startswith("="):
            cause, mend = "is a formula with no saved result", "Recalculate the sheet, and save it again"
        raise InputError(f"{path}, line {lines[bad]}: {shown(cells[bad])} {cause}. {mend}.")
    if len(fitting) > 1:
        marks = ",." if doubt else ","
        for index in (index for index in present if any(mark in cells[index] for mark in marks)):
            raise InputError(
                f"{path}, line {lines[index]}: in {shown(cells[index])} the mark may separate decimals or "
                f'thousands. Set {key}.decimal to "point" or "comma".'
            )
    numbers[present] = [float(cells[index].translate(_PLAIN[fitting[0]])) for index in present]
    return _finite(numbers, cells, lines, path)


def _finite(numbers: Floats, cells: list[str], lines: Sequence[int], path: Path) -> Floats:
    for bad in np.flatnonzero(np.isinf(numbers)).tolist():
        raise InputError(
            f"{path}, line {lines[bad]}: {shown(cells[bad])} is not finite. Leave the cell empty."
        )
    return numbers
