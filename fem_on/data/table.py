"""Text tables as spreadsheets and people save them: the cells, and the numbers in them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.text import read_text
from fem_on.wording import shown

type Row = tuple[int, list[str]]

MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nd", "nodata", "-", "--", "."))
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 200


def _convention(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}'\u2019 ][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_CONVENTIONS = {"point": _convention(".", ","), "comma": _convention(",", ".")}
_PLAIN = {"point": str.maketrans("", "", ",'\u2019 "), "comma": str.maketrans(",", ".", ".'\u2019 ")}
_TYPESET = (("\u2212", "-"), ("\u00a0", " "), ("\u202f", " "), ("\u2009", " "), ("\u200b", ""))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _CONVENTIONS.values())


def read_rows(path: Path) -> tuple[list[Row], str]:
    """The line number and cells of each row that is not blank, and the separator between cells."""
    # Only the numbers matter, and they are the same in every old code page.
    text = read_text(path, strict=False)
    for typeset, plain in _TYPESET:
        text = text.replace(typeset, plain)
    lines = text.split("\n")
    sample = [line for line in lines[: 10 * _SAMPLE] if line.strip()][:_SAMPLE]

    def numbers_found(separator: str) -> int:
        try:
            rows = _split(sample, separator, path)
        except InputError:
            return -1
        return sum(sum(map(is_number, cells)) for _, cells in rows if len(cells) > 1)

    separator = max(_SEPARATORS, key=numbers_found)
    return _split(lines, separator, path), separator


def _split(lines: Sequence[str], separator: str, path: Path) -> list[Row]:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    # A comment may be the header, as NumPy writes it, so it is kept until the first row of data.
    first = next((index for index, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), 0)
    lines = [
        line if not line.lstrip().startswith("#") or line.startswith("#N/A")
        else "#" + line.lstrip("# ").replace('"', "") if index < first
        else ""
        for index, line in enumerate(lines)
    ]  # fmt: skip
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, start = [], 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if reader.line_num > start and lines[reader.line_num - 1].count('"') % 2 == 0:
                raise csv.Error
            if any(cells):
                rows.append((start, cells))
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, line {start}: a quote is never closed, or this is not a table.") from None
    return rows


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
    present = [index for index, cell in enumerate(cells) if cell.lower() not in MISSING]
    misfits = {
        name: next((index for index in present if not _CONVENTIONS[name].fullmatch(cells[index])), None)
        for name in ([decimal] if decimal else _CONVENTIONS)
    }
    fitting = [name for name, misfit in misfits.items() if misfit is None]
    if not fitting:
        bad = max(index for index in misfits.values() if index is not None)
        cause = "does not have the file's decimal mark" if is_number(cells[bad]) else "is not a number"
        raise InputError(
            f"{path}, line {lines[bad]}: {shown(cells[bad])} {cause}. Mend it, or leave the cell empty."
        )
    if len(fitting) > 1:
        marks = ",." if doubt else ","
        for index in (index for index in present if any(mark in cells[index] for mark in marks)):
            raise InputError(
                f"{path}, line {lines[index]}: in {shown(cells[index])} the mark may separate decimals or "
                f'thousands. Set {key}.decimal to "point" or "comma".'
            )
    numbers = np.full(len(cells), np.nan)
    numbers[present] = [float(cells[index].translate(_PLAIN[fitting[0]])) for index in present]
    return _finite(numbers, cells, lines, path)


def _finite(numbers: Floats, cells: list[str], lines: Sequence[int], path: Path) -> Floats:
    for bad in np.flatnonzero(np.isinf(numbers)).tolist():
        raise InputError(
            f"{path}, line {lines[bad]}: {shown(cells[bad])} is not finite. Leave the cell empty."
        )
    return numbers
