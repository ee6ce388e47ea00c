"""Which rows and columns of a table hold the places and the values."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.data.table import MISSING, Row, is_number, read_rows, to_numbers
from fem_on.errors import InputError
from fem_on.wording import shown, suggestion

_PLANE = (("x", "easting", "east", "utmx", "xcoord"), ("y", "northing", "north", "utmy", "ycoord"))
_DEGREES = (("lon", "long", "lng", "longitude", "decimallongitude"), ("lat", "latitude", "decimallatitude"))
_LABELS = ("", "id", "fid", "index", "station", "site", "sample", "no")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
_TOP = 200
_USUAL_NODATA = -9999.0


def read_columns(
    path: Path, table: Mapping[str, Any], key: str, dim: int, prefer_degrees: bool, notes: list[str]
) -> tuple[Floats, bool]:
    """Rows of coordinates and a value, and whether the header says longitude and latitude."""
    wanted = table.get("columns", [])
    if len(wanted) not in (0, 1, dim + 1):
        raise InputError(
            f"{key}.columns must name the value, or {'x' if dim == 1 else 'x, y'} and the value."
        )
    rows, separator = read_rows(path)
    header, rows = _header_and_body(rows, wanted, dim)
    if not rows:
        raise InputError(f"{path} has no rows of {dim + 1} numbers: the coordinates and a value.")
    rows = _without_totals(rows, path, notes)
    width = _check_widths(header, rows, separator, path)
    if len(header) == width - 1:  # R writes row names with no heading
        header = ["", *header]
    chosen = _choose(header, width, rows, wanted, dim, prefer_degrees, path, key)
    names = [_word(header[index]) if header else "" for index in chosen]
    if not wanted and not all(name in _PLANE[i] + _DEGREES[i] for i, name in enumerate(names[:dim])):
        notes.append(f"The columns of {path.name} are read as {'x' if dim == 1 else 'x, y'}, value.")
    if dim == 2 and names[0] in _DEGREES[1] and names[1] in _DEGREES[0]:
        raise InputError(f"{key}.columns must give longitude before latitude.")

    cells = [row[index] if index < len(row) else "" for _, row in rows for index in chosen]
    lines = [line for line, _ in rows for _ in chosen]
    numbers = to_numbers(cells, lines, path, key, table.get("decimal"), separator == ";").reshape(-1, dim + 1)
    if "nodata" not in table and (marked := numbers[:, dim] == _USUAL_NODATA).any():
        raise InputError(
            f"{path}, line {rows[marked.argmax()][0]}: -9999 usually marks a missing value. "
            f"Set {key}.nodata = -9999, or to another number if this is a measurement."
        )
    missing = np.isnan(numbers).any(axis=1) | (numbers[:, dim] == table.get("nodata", np.nan))
    if missing.any():
        notes.append(
            f"{path.name}: {missing.sum()} of {len(rows)} rows lack a place or a value and are left out, "
            f"the first on line {rows[missing.argmax()][0]}."
        )
    return numbers[~missing], dim == 2 and names[0] in _DEGREES[0] and names[1] in _DEGREES[1]


def _name(cell: str) -> str:
    return " ".join(cell.strip("#'\u2018\u2019\u201c\u201d ").casefold().split())


def _word(cell: str) -> str:
    """A heading without its unit, spaces and punctuation."""
    return re.sub(r"[(\[].*|[ _](m|km|dd|deg|degrees)$|[\W_]", "", _name(cell[:200]))


def _header_and_body(rows: list[Row], wanted: Sequence[str | int], dim: int) -> tuple[list[str], list[Row]]:
    """Drop titles, a row of units, repeats of the header and remarks at the foot."""

    def count(row: Row) -> int:
        return 0 if row[1][0].startswith("#") else sum(map(is_number, row[1]))

    def is_header(cells: list[str]) -> bool:
        words = {_word(cell) for cell in cells}
        named = {_name(name) for name in wanted if isinstance(name, str)}
        axes = all(words & {*_PLANE[axis], *_DEGREES[axis]} for axis in range(dim))
        return len(cells) > dim and (axes or (len(named) > 1 and named <= {_name(cell) for cell in cells}))

    top = rows[:_TOP]
    start = next((index for index, row in enumerate(top) if count(row) > dim), len(top))
    # The nearest header above the numbers; failing that, a title held numbers and the header is below it.
    order = [*range(start - 1, -1, -1), *range(start, len(top))]
    found = next((index for index in order if is_header(top[index][1])), None)
    if found is None:
        while (
            start
            and count(top[start - 1])
            and len(top[start - 1][1]) == len(rows[min(start, len(rows) - 1)][1])
        ):
            start -= 1
        found = start - 1 if start and len(top[start - 1][1]) > dim else None
    header, body = ([], rows[start:]) if found is None else (rows[found][1], rows[found + 1 :])
    first, last = 0, len(body)
    while first < last and not count(body[first]):
        first += 1
    while first < last and not count(body[last - 1]):
        last -= 1
    body = [row for row in body[first:last] if row[1] != header]
    return header, body if any(count(row) > dim for row in body) else []


def _without_totals(rows: list[Row], path: Path, notes: list[str]) -> list[Row]:
    """A spreadsheet's sums or means of the coordinates would pass for a place."""
    totals = {line for line, row in rows if _TOTAL.fullmatch(next(filter(None, row)))}
    if not totals or 2 * len(totals) >= len(rows):  # then the word labels the measurements themselves
        return rows
    notes.append(f"{path.name}: rows of totals or means are left out, the first on line {min(totals)}.")
    return [row for row in rows if row[0] not in totals]


def _check_widths(header: list[str], rows: list[Row], separator: str, path: Path) -> int:
    """The number of columns, once no row is found to have its cells shifted."""
    width = len(header or rows[0][1])
    if header and separator in " \t" and all(len(row) == width + 1 and row[-1] for _, row in rows):
        width += 1
    for line, row in rows:
        # Between spaces, there is no telling which cell is the missing one.
        if any(row[width:]) or (len(row) < width and separator == " "):
            hint = (
                "Put numbers with decimal commas in quotes."
                if separator == ","
                else "Write NA for a missing one."
            )
            hint = hint if separator == "," or len(row) < width else "Put names with spaces in quotes."
            raise InputError(f"{path}, line {line} has {len(row)} cells, where the table has {width}. {hint}")
    return width


def _choose(
    header: list[str],
    width: int,
    rows: list[Row],
    wanted: Sequence[str | int],
    dim: int,
    prefer_degrees: bool,
    path: Path,
    key: str,
) -> list[int]:
    """The numbers of the coordinate columns and then the value's."""
    words = [_word(cell) for cell in header] or ["?"] * width
    listed = ", ".join(shown(cell) for cell in header[:12] if cell) or f"1 to {width}, with no header"

    def find(name: str | int) -> int:
        if isinstance(name, int):
            matches = [name - 1] if name <= width else []
        else:
            matches = [index for index, cell in enumerate(header) if _name(cell) == _name(name)]
            matches = matches or [index for index, word in enumerate(words) if word == _word(name) != ""]
        if len(matches) != 1:
            hint = "" if matches else suggestion(str(name), map(_name, header))
            amount = "more than one" if matches else "no"
            raise InputError(f"{path} has {amount} column {shown(name)}.{hint} Its columns are {listed}.")
        return matches[0]

    chosen = [find(name) for name in wanted]
    if len(chosen) <= dim:
        filled = [
            index for index in range(width) if _holds_numbers(rows, index) and words[index] not in _LABELS
        ]
        axes = filled[:dim] if len(filled) == dim + 1 else []
        known = [word for names in (*_PLANE, *_DEGREES) for word in names]
        axes = [] if set(words) & set(known) else axes
        for system in (_PLANE, _DEGREES) if prefer_degrees else (_DEGREES, _PLANE):
            found = [index for names in system[:dim] for index, word in enumerate(words) if word in names]
            axes = (
                found
                if len(found) == dim and all(set(words) & set(names) for names in system[:dim])
                else axes
            )
        rest = [index for index in filled if index not in axes and (dim == 1 or words[index] not in known)]
        value = chosen or [index for index, word in enumerate(words) if word == "value"] or rest
        if not axes or len(value) != 1:
            example = '["x", "value"]' if dim == 1 else '["x", "y", "value"]'
            raise InputError(
                f"{path}: it is not clear which columns to use. Name them in {key}.columns, "
                f"like {example}. Its columns are {listed}."
            )
        chosen = axes + value
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{key}.columns uses one column of {path.name} twice.")
    return chosen


def _holds_numbers(rows: list[Row], index: int) -> bool:
    cells = [row[index] for _, row in rows[:1000] if index < len(row) and row[index].lower() not in MISSING]
    return 2 * sum(map(is_number, cells)) > len(cells)
