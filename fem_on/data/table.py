"""A table as its header and its rows of data, from a text file, a workbook or a layer of points."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.data.cells import (
    MISSING,
    TRUTH,
    Row,
    Sheet,
    as_cell,
    is_number,
    is_value,
    read_text_sheet,
    to_numbers,
)
from fem_on.data.dates import Stamp, is_date, parse_dates
from fem_on.data.detection import format_of
from fem_on.data.scaling import Scaling
from fem_on.data.workbook import read_workbook
from fem_on.errors import InputError
from fem_on.wording import listed, shown, suggestion

# The headings of each coordinate: those that are enough as they stand, and those that need their partner.
_AXES = {
    "x": ("x|easting|east|utmx|xcoord", "(utm)?e|rechtswert"),
    "y": ("y|northing|north|utmy|ycoord", "(utm)?n|hochwert"),
    "lon": ("lon|long|lng|longitude|decimallongitude", r"longitud\w*|l(ä|ae)nge(ngrad)?"),
    "lat": ("lat|latitude|decimallatitude", r"latitud\w*|breite(ngrad)?"),
}
_LABEL = re.compile(
    r"|unnamed\d*|index|no|nr|row|rownames?|[fogu]?id\d*"
    r"|(object|gbif|station|stn|site|sample|point|plot|record|transect|cast|tag)(id|no|nr|num|number|code)?"
)
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(min(imum)?|max(imum)?|median|sd|st(an)?d(ard)?\W*(dev\w*)?|stdev)\W*", re.IGNORECASE
)
_LETTERS = {**TRUTH, "t": "1", "f": "0", "y": "1", "n": "0", "1": "1", "0": "0"}
_TIME_UNIT = re.compile(r"(?:^|[\W_])(s|sec|min|h|hr|d|yr|(?:second|minute|hour|day|week|month|year)s?)\W*$")
_KML_STYLE = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon", "begin", "end")
# How many rows are searched for the header, and how many show what a column holds.
_TOP, _SAMPLE = 200, 1000
# Fewer measurements than this may well be different whole numbers in a narrow range.
_FEWEST_SERIALS = 8


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of cells, whose columns are numbered from 0.

    Attributes:
        key: The table of the case that holds `options`, for messages.
        header: A heading for each column, empty where there is none.
        separator: Between the cells of a text file.
        is_layer: The first two columns are the coordinates of a layer's points.
    """

    path: Path
    key: str
    options: Mapping[str, Any]
    header: list[str]
    rows: list[Row]
    separator: str = ""
    is_layer: bool = False

    @cached_property
    def words(self) -> list[str]:
        return [_word(cell) for cell in self.header]

    @cached_property
    def axes(self) -> list[str]:
        """For each column, the coordinate that its heading names: "x", "y", "lon", "lat" or ""."""
        return _axes(self.header)

    @cached_property
    def lines(self) -> list[int]:
        return [row.line for row in self.rows]

    @property
    def contents(self) -> str:
        """A sentence that lists the columns."""
        names = listed(filter(None, self.header)) or f"1 to {len(self.header)}, with no header"
        return f"Its columns are {names}."

    def title(self, index: int) -> str:
        return shown(self.header[index]) if self.header[index] else f"column {index + 1}"

    def find(self, name: str | int) -> int:
        """The column that the user names, or numbers from 1."""
        if isinstance(name, int):
            matches = [name - 1] if name <= len(self.header) else []
        else:
            matches = [index for index, cell in enumerate(self.header) if _name(cell) == _name(name)]
            matches = matches or [index for index, word in enumerate(self.words) if word == _word(name) != ""]
        if len(matches) != 1:
            hint = "" if matches else suggestion(str(name), map(_name, self.header))
            amount = "more than one" if matches else "no"
            raise InputError(f"{self.path} has {amount} column {shown(name)}.{hint} {self.contents}")
        return matches[0]

    def named(self, *words: str) -> int | None:
        """The column headed by the first of these words that is there, units and punctuation apart."""
        return next((self.words.index(word) for word in map(_word, words) if word in self.words), None)

    def cells(self, index: int) -> list[str]:
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def holds(self, index: int) -> str:
        """What most of a column holds: "numbers", "truths", "text", "nothing", or "flawed" such as <2.

        Columns that only name the rows are "labels" by their heading, or "serials" by their numbers.
        """
        column = (row.cells[index] for row in self.rows if index < len(row.cells))
        cells = list(islice((cell for cell in column if cell.lower() not in MISSING), _SAMPLE))
        if _LABEL.fullmatch(self.words[index]) and any(self.header):
            return "labels"
        if re.search(r"[\W_](?i:id)$|[a-z]I[Dd]$|^\.\.\.\d+$", self.header[index]):
            return "labels"
        if not cells:
            return "nothing"
        if 2 * sum(map(is_number, cells)) <= len(cells):
            if all(cell.lower() in _LETTERS for cell in cells):
                return "truths"
            flawed = sum(bool(re.match(r"=|[<>~\u2264\u2265]? ?[-+]?[\d.,]+ ?[^\d\s]*$", c)) for c in cells)
            return "flawed" if 2 * flawed > len(cells) else "text"
        if len(set(cells)) == len(cells) >= _FEWEST_SERIALS and all(
            re.fullmatch(r"[0-9]{1,18}(\.0)?", c) for c in cells
        ):
            whole = np.array(cells, float)
            if np.ptp(whole) < 2 * len(self.rows) or (np.diff(whole) > 0).all():
                return "serials"
        return "numbers"

    def numbers(self, *indices: int) -> Floats:
        """One column as numbers, or several side by side; NaN where missing, and 1 or 0 for true or false."""
        columns = [self.cells(index) for index in indices]
        for column in columns:
            # Among counts, "present" is not 1.
            if all(cell.lower() in _LETTERS or cell.lower() in MISSING for cell in column):
                column[:] = [_LETTERS.get(cell.lower(), cell) for cell in column]
        cells = [cell for row in zip(*columns, strict=True) for cell in row]
        lines = [line for line in self.lines for _ in indices]
        decimal, doubt = self.options.get("decimal"), self.separator == ";"
        numbers = to_numbers(cells, lines, self.path, self.key, decimal, doubt)
        return numbers if len(indices) == 1 else numbers.reshape(-1, len(indices))

    def stamps(self, index: int, physical: bool = True) -> list[Stamp]:
        """A column of times; None where missing. In a `physical` case a unit in the heading counts."""
        cells = [
            re.sub(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)$", r"\1-\2-\3", cell) for cell in self.cells(index)
        ]
        present = [row for row, cell in enumerate(cells) if cell.lower() not in MISSING]
        if 2 * sum(is_date(cells[row]) or not is_number(cells[row]) for row in present) > len(present):
            texts = [cells[row] for row in present]
            dates = parse_dates(texts, lambda bad: f"{self.path}, line {self.lines[present[bad]]}")
            return list(map(dict(zip(present, dates, strict=True)).get, range(len(cells))))
        unit = physical and _TIME_UNIT.search(_name(self.header[index]))
        times = self.numbers(index).tolist()
        if "date" in self.words[index] and not unit and all(20_000 < times[row] < 70_000 for row in present):
            raise InputError(
                f"{self.path}: {self.title(index)} holds a spreadsheet's day numbers. Write the dates as "
                "2024-05-31."
            )
        return [None if np.isnan(time) else f"{time!r} {unit[1]}" if unit else time for time in times]


def read_table(
    path: Path, key: str, scaling: Scaling, options: Mapping[str, Any], least: int, names: Sequence[Any] = ()
) -> Table:
    """Find the header and the rows, and say what is left out.

    Args:
        key: The table of the case that holds `options`: any of sheet, layer, decimal and crs.
        least: How many numbers or dates a whole row of data has.
        names: Headings that the user or the caller expects, beside those of coordinates.
    """
    format = format_of(path)
    if format == "workbook":
        sheet = read_workbook(path, options.get("sheet"), key, least, scaling)
    elif format == "text":
        sheet = read_text_sheet(path, least)
    else:
        return _read_points(path, key, scaling, options)
    header, rows = _header_and_body(sheet.rows, names, least, scaling.domain.dim)
    if not rows:
        first = f" It begins {shown(' '.join(sheet.rows[0].cells))}." if sheet.rows else ""
        raise InputError(f"{path} has no rows with the numbers of a place and a value.{first}")
    plain = [row for row in rows if not row.mark] or rows
    if _has_row_names(header, plain, sheet):
        header = ["", *header]
    header = header or [""] * len(plain[0].cells)
    named = Table(path, key, options, header, plain).holds(0) != "numbers" and len(header) > least
    rows = _without_totals(_without_comments(rows, len(header), least, named, path, scaling), path, scaling)
    table = Table(path, key, options, header, rows, sheet.separator)
    _check_widths(table, least, scaling)
    return table


def _read_points(path: Path, key: str, scaling: Scaling, options: Mapping[str, Any]) -> Table:
    import shapely

    from fem_on.geometry.readers.gdal import UnknownFormat
    from fem_on.geometry.readers.layers import read_layer

    try:
        layer = read_layer(path, options.get("layer"), "point")
    except UnknownFormat:
        raise InputError(
            f"{path} is not a table, a NetCDF file, or a raster or a layer that GDAL reads. "
            "Export it as CSV or GeoTIFF."
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    scaling.notes += [f"{path.name}: {note}" for note in layer.notes]
    is_point = shapely.get_dimensions(layer.shapes) == 0
    if not is_point.all():
        scaling.notes.append(f"{path.name}: {(~is_point).sum():,} features are not points, and are left out.")
    places, features = shapely.get_coordinates(np.where(is_point, layer.shapes, None), return_index=True)
    names = [name for name in layer.columns if layer.format != "kml" or name not in _KML_STYLE]
    columns = [*places.T, *(layer.columns[name][features] for name in names)]
    rows = [Row(int(n) + 1, list(map(as_cell, cells))) for n, *cells in zip(features, *columns, strict=True)]
    # GeoJSON that names no system is in degrees by its standard, but is also used for plain coordinates.
    degrees = layer.crs is None and layer.format != "other" and (np.abs(places) <= [360, 90]).all()
    axes = ["longitude", "latitude"] if degrees and scaling.placement.projection else ["x", "y"]
    options = {"crs": layer.crs, **options} if layer.crs else options
    return Table(path, key, options, [*axes, *names], rows, is_layer=True)


def _name(cell: str) -> str:
    return " ".join(cell.strip("#'\u2018\u2019\u201c\u201d ").casefold().split())


def _word(cell: str) -> str:
    """A heading without its unit, spaces and punctuation."""
    return re.sub(r"[(\[].*|[ _](m|km|dd|deg|degrees)$|[\W_]", "", _name(cell[:200]))


def _axes(header: list[str]) -> list[str]:
    """Whole headings come first. Failing those, a pair such as POINT_X and POINT_Y, or E and N."""
    words = list(map(_word, header))
    parts = [re.split(r"[\W_\d]+", _name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell[:200]))) for cell in header]
    whole = [next((axis for axis in _AXES if re.fullmatch(_AXES[axis][0], word)), "") for word in words]
    loose = [""] * len(header)
    for axis, (plain, paired) in _AXES.items():
        for index, word in enumerate(words):
            if re.fullmatch(paired, word) or any(re.fullmatch(plain, part) for part in parts[index]):
                loose[index] = axis
    return loose if _has_pair(loose) and not any(whole) and not any(map(is_number, header)) else whole


def _has_pair(axes: list[str]) -> bool:
    return {"x", "y"} <= set(axes) or {"lon", "lat"} <= set(axes)


def _count(row: Row) -> int:
    """The values in a row; none in a comment."""
    return 0 if row.mark == "# " else sum(map(is_value, row.cells[bool(row.mark) :]))


def _header_and_body(
    rows: list[Row], names: Sequence[Any], least: int, dim: int
) -> tuple[list[str], list[Row]]:
    """Drop titles, a row of units, repeats of the header and remarks at the foot."""
    expected = {_name(name) for name in names if isinstance(name, str)}

    def is_header(cells: list[str]) -> bool:
        axes = _has_pair(_axes(cells)) if dim == 2 else bool({"x", "lon"} & set(_axes(cells)))
        return len(cells) >= least and (axes or len(expected & set(map(_name, cells))) > 1)

    def is_remark(row: Row) -> bool:
        return not (sum(map(is_number, row.cells)) >= least if row.mark else any(map(is_number, row.cells)))

    start = next((index for index, row in enumerate(rows) if _count(row) >= least), min(len(rows), _TOP))
    top = rows[: start + _TOP]
    # The nearest header above the numbers; failing that, a title held numbers and the header is below it.
    order = [*range(start - 1, -1, -1), *range(start, len(top))]
    found = next((index for index in order if is_header(top[index].cells)), None)
    if found is None:
        width = len(rows[min(start, len(rows) - 1)].cells) if rows else 0
        while start and not is_remark(top[start - 1]) and len(top[start - 1].cells) == width:
            start -= 1
        found = start - 1 if start and len(top[start - 1].cells) >= least else None
    header, body = ([], rows[start:]) if found is None else (rows[found].cells, rows[found + 1 :])
    first, last = 0, len(body)
    while first < last and is_remark(body[first]):
        first += 1
    while first < last and is_remark(body[last - 1]):
        last -= 1
    body = [row for row in body[first:last] if row.cells != header]
    # Under a header that names the places, the fault of a column of values can be told more exactly.
    enough = max(least - is_header(header), 1)
    return header, body if any(_count(row) >= enough for row in body) else []


def _has_row_names(header: list[str], rows: list[Row], sheet: Sheet) -> bool:
    """Whether each row starts with a name that has no heading, as R's write.table leaves it."""
    if not header or any(len(row.cells) != len(header) + 1 for row in rows):
        return False
    if not any(row.cells[-1] for row in rows) or len({row.cells[0] for row in rows}) < len(rows):
        return False
    # Between commas, the extra cell could also be the decimals of a number.
    points = any("." in cell for row in rows[:_SAMPLE] for cell in row.cells)
    return sheet.separator != "," or sheet.quoted or points or not is_number(rows[0].cells[0])


def _without_comments(
    rows: list[Row], width: int, least: int, named: bool, path: Path, scaling: Scaling
) -> list[Row]:
    """If the first column is of names (`named`), a row such as #161,... is a station and no comment."""
    whole = [row for row in rows if row.mark and len(row.cells) == width]
    whole = [row for row in whole if sum(map(is_value, row.cells[named:])) >= least - named]
    kept = {row.line for row in whole if named and row.mark == "#"}
    if kept and any(not row.mark for row in rows):
        scaling.warnings.append(
            f"{path.name}: rows whose name starts with # are read as data ({len(kept):,}, the first on line "
            f"{min(kept)}). To leave one out, put a space after its #."
        )
    if skipped := [row.line for row in whole if row.line not in kept]:
        (scaling.warnings if named else scaling.notes).append(
            f"{path.name}: rows that start with # are left out as comments ({len(skipped):,}, the first on "
            f"line {skipped[0]}). To use one, remove its #."
        )
    return [row for row in rows if not row.mark or row.line in kept]


def _without_totals(rows: list[Row], path: Path, scaling: Scaling) -> list[Row]:
    """A spreadsheet's sums or means of the coordinates would pass for a place."""
    labels = {row.line: next(filter(None, row.cells)) for row in rows}
    uses = Counter(labels.values())  # an animal called Max has many rows
    totals = {
        line
        for line, label in labels.items()
        if _TOTAL.fullmatch(label) or (uses[label] == 1 and _STATISTIC.fullmatch(label))
    }
    if not totals or 2 * len(totals) >= len(rows):  # then the word labels the measurements themselves
        return rows
    scaling.notes.append(
        f"{path.name}: rows of totals or statistics are left out, the first on line {min(totals)}."
    )
    return [row for row in rows if row.line not in totals]


def _check_widths(table: Table, least: int, scaling: Scaling) -> None:
    """Refuse a row whose cells have shifted into other columns, and doubt one whose cells may have."""
    width, separator, shifted = len(table.header), table.separator, []
    # A shift shows in the last column: one of numbers is left empty, or one of remarks gets a number.
    ends_in_number = 2 * sum(map(is_number, table.cells(width - 1)[:_SAMPLE])) > len(table.rows[:_SAMPLE])
    usual = mode(len(row.cells) for row in table.rows)
    for line, cells, _ in table.rows:
        # Between spaces, there is no telling which cell is the missing one.
        if any(cells[width:]) or (len(cells) < width and separator == " "):
            hint = "Write NA for a missing one." if len(cells) < width else "Put names with spaces in quotes."
            hint = "Put names and numbers with commas in quotes." if separator == "," else hint
            raise InputError(
                f"{table.path}, line {line} has {len(cells)} cells, where the table has {width}. {hint}"
            )
        short, long = least <= len(cells) < min(usual, width), len(cells) > max(usual, width)
        if (short and ends_in_number) or (long and is_number(cells[width - 1]) and not ends_in_number):
            shifted.append(line)
    if shifted:
        scaling.warnings.append(
            f"{table.path.name}: some rows do not have {width} cells ({len(shifted):,}, the first on line "
            f"{shifted[0]}), so their values may be in the wrong columns. Give each row all its cells."
        )
