"""Which columns of a table hold the places, the values and the times."""

import numpy as np

from fem_on.arrays import Floats
from fem_on.data.placement import LON_LAT
from fem_on.data.scaling import Scaling
from fem_on.data.table import DEGREES, PLANE, Table
from fem_on.errors import InputError

_COORDINATES = {word for words in (*PLANE, *DEGREES) for word in words}
TIMES = ("time", "t", "date", "datetime", "timestamp", "eventdate", "day", "week", "month", "year", "hour")


def coordinate_columns(table: Table, scaling: Scaling) -> list[int]:
    """The columns whose headings name the coordinates, or none."""
    dim, placement = scaling.domain.dim, scaling.placement
    if table.is_layer:
        return [0, 1][:dim]
    crs = table.options.get("crs")
    prefer_degrees = placement.is_geographic(crs) if crs else placement.projection is not None
    for system in (DEGREES, PLANE) if prefer_degrees else (PLANE, DEGREES):
        found = [[index for index, word in enumerate(table.words) if word in words] for words in system[:dim]]
        if all(len(matches) == 1 for matches in found):
            return [matches[0] for matches in found]
    return []


def choose_columns(table: Table, time: int | None, scaling: Scaling) -> list[int]:
    """The coordinate columns and then the value's, as the user names them or else as is plain to see."""
    dim, wanted = scaling.domain.dim, table.options.get("columns", [])
    if len(wanted) not in (0, 1, dim + 1):
        raise InputError(
            f"{table.key}.columns must name the value, or {'x' if dim == 1 else 'x, y'} and the value."
        )
    chosen = [table.find(name) for name in wanted]
    if len(chosen) <= dim:
        kinds = {index: table.holds(index) for index in range(len(table.header)) if index != time}
        axes = coordinate_columns(table, scaling)
        if not axes and not _COORDINATES & set(table.words):
            # With no headings to go by, only a table of just x, y and value is plain.
            plain = list(kinds) if len(kinds) == dim + 1 else [i for i in kinds if kinds[i] == "numbers"]
            axes = plain[:dim] if len(plain) == dim + 1 else []
        value = chosen or _value_columns(table, {i: kinds[i] for i in kinds if i not in axes}, scaling)
        if not axes or len(value) != 1:
            example = '["x", "value"]' if dim == 1 else '["x", "y", "value"]'
            raise InputError(
                f"{table.path}: it is not clear which columns to use. Name them in {table.key}.columns, "
                f"like {example}. {table.contents}"
            )
        chosen = axes + value
    if len({*chosen, time}) <= len(chosen):
        raise InputError(f"{table.key} uses one column of {table.path.name} twice.")
    return chosen


def _value_columns(table: Table, kinds: dict[int, str], scaling: Scaling) -> list[int]:
    """The columns that could best be the measurement, with a warning if the choice is a close one."""
    if named := [index for index in kinds if table.words[index] == "value"]:
        return named
    numbers, truths, unlikely = list[int](), list[int](), list[int]()
    for index, kind in kinds.items():
        if scaling.domain.dim == 2 and table.words[index] in _COORDINATES:
            continue
        if kind == "serials" or (kind == "numbers" and table.words[index] in TIMES):
            unlikely.append(index)
        elif kind in ("numbers", "truths"):
            (numbers if kind == "numbers" else truths).append(index)
    best = numbers or truths or unlikely
    # Serial numbers usually come first, and T is as often a temperature as a time.
    doubtful = [
        index for index in unlikely if table.words[index] == "t" or (index and kinds[index] == "serials")
    ]
    rivals = [index for index in truths + doubtful if index not in best]
    if len(best) == 1 and (rivals or best == unlikely):
        doubt = (
            f"and not {table.title(rivals[0])}" if rivals else "though it looks like serial numbers or times"
        )
        scaling.warnings.append(
            f"{table.path.name}: the values are taken from {table.title(best[0])}, {doubt}. "
            f"To settle it, name the column in {table.key}.columns."
        )
    return best


def crs_of(table: Table, axes: list[int], scaling: Scaling) -> str | None:
    """The reference system of these coordinate columns; None for that of the domain's file."""
    words = [table.words[index] for index in axes]
    if len(axes) == 2 and words[0] in DEGREES[1] and words[1] in DEGREES[0]:
        raise InputError(f"{table.key}.columns must give longitude before latitude.")
    in_degrees = len(axes) == 2 and words[0] in DEGREES[0] and words[1] in DEGREES[1]
    crs = table.options.get(
        "crs", LON_LAT if in_degrees and not scaling.placement.is_geographic(None) else None
    )
    scaling.compare_systems(table.path, crs)
    return crs


def places_of(table: Table, axes: list[int], scaling: Scaling) -> Floats:
    """The dimensionless point of each row, NaN where a coordinate is missing or off the map."""
    places = table.numbers(*axes).reshape(-1, len(axes))
    points = scaling.placement.from_crs(places, crs_of(table, axes, scaling))
    return np.where(np.isfinite(points), points, np.nan)
