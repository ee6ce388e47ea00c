"""The table of observations, and the rows of it that a fit can use."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_on.arrays import Flags, Floats, Integers
from fem_on.case import Case, resolve, schema
from fem_on.case.regions import column_name
from fem_on.case.scales import build_scaling
from fem_on.data.cells import MISSING
from fem_on.data.columns import coordinate_columns, places_of
from fem_on.data.dates import elapsed, is_dated
from fem_on.data.missing import without_fill
from fem_on.data.scaling import Scaling
from fem_on.data.table import Table, read_table
from fem_on.data.units import Units, label
from fem_on.errors import InputError
from fem_on.geometry import Locator
from fem_on.model.problem import Problem

# A place this near to the domain, over the domain's size, is put down to the error of a position or a map.
_JUST_ASHORE = 0.02
_TIME_UNITS = ("second", "minute", "hour", "day", "week", "year")
_HEADINGS = {
    "time": (
        "time",
        "t",
        "date",
        "datetime",
        "timestamp",
        "eventdate",
        *(u + s for u in _TIME_UNITS for s in ("", "s")),
    ),
    "count": ("count", "counts", "n", "number", "catch", "abundance", "individualcount"),
    "density": ("density",),
    "effort": ("effort",),
    "region": ("region",),
}
_VAGUE = (*_TIME_UNITS, "n", "number")
_RIVALS = {"time": (*_TIME_UNITS, "month"), "count": _HEADINGS["count"]}
_VALUES = {"counts": "count", "densities": "density"}


@dataclass(frozen=True, eq=False)
class Observations:
    """A row for each individual seen, each count or each density.

    Attributes:
        times: In the user's unit.
        points: Dimensionless, and inside the domain. They mean nothing in a row that has a region.
        regions: The number of each row's region, or -1 for a row at a place.
        lines: Where each row stands in its file.
    """

    kind: str
    times: Floats
    points: Floats
    regions: Integers
    values: Floats
    effort: Floats
    lines: Integers


def context_of(case: Case) -> tuple[Problem, Scaling]:
    """The case's problem, and what places a table in it, with nothing said yet."""
    problem, scaling = resolve(case), build_scaling({name: case.get(name) for name in schema.TABLES})
    scaling.start, scaling.notes, scaling.warnings = problem.scales.start, [], []
    return problem, scaling


def read_observations(
    options: Mapping[str, Any], problem: Problem, scaling: Scaling, *, measured: bool = True
) -> Observations:
    """What was assumed or left out goes to the notes and warnings of `scaling`.

    Args:
        options: The [fit] table.
        measured: Whether the table holds the values too. The design of a survey does not.
    """
    path, kind, named = Path(options["data"]), options["kind"], options.get("columns", {})
    expected = [*(name for name in named.values() if isinstance(name, str)), *_HEADINGS["time"], "region"]
    table = read_table(path, "fit", scaling, options=options, least=1, names=expected)
    found = {
        role: table.find(named[role]) if role in named else table.named(*names)
        for role, names in _HEADINGS.items()
    }
    for role in ("time", "density", "effort", "region"):
        if found[role] is None:  # as in time_h or effort_hours
            found[role] = next((k for k, word in enumerate(table.words) if word.startswith(role)), None)
    value = _VALUES.get(kind) if measured else None
    roles = [
        "time",
        *filter(None, [value]),
        *["effort"] * (kind == "counts"),
        *["region"] * (kind != "positions"),
    ]
    columns = {role: index for role in roles if (index := found[role]) is not None}
    axes = "xy"[: scaling.domain.dim]
    if any(axis in named for axis in axes):
        places = [table.find(named.get(axis, axis)) for axis in axes]
    else:
        places = coordinate_columns(table, scaling)
    for role in ("time", value or "time", "time" if places or "region" in columns else "x"):
        if role not in columns:
            raise InputError(
                f"It is not clear which column of {path.name} holds {role}. Name it, as in "
                f'fit.columns.{role} = "heading". {table.contents}'
            )
    taken = {**columns, **dict(zip(axes, places, strict=False))}
    if len(set(taken.values())) < len(taken):
        raise InputError(f"One column of {path.name} would be used twice. Check fit.columns.")
    for role in ("count", "effort"):
        if kind == "positions" and found[role] is not None and found[role] not in taken.values():
            scaling.warnings.append(
                f'{path.name} has a column for the {role}, which kind = "positions" ignores: each row is one '
                'individual. For counts, set fit.kind = "counts".'
            )
    for role in (role for role in ("time", "count") if role in columns and role not in named):
        # A day beside a month is no time from the start, and a "number" beside a "catch" may be a label.
        rivals = [k for k in map(table.named, _RIVALS[role]) if k is not None and k not in taken.values()]
        if table.words[columns[role]] in _VAGUE and (
            rivals or (role == "count" and table.holds(columns[role]) == "serials")
        ):
            scaling.warnings.append(
                f"{path.name}: the {role} is taken from {table.title(columns[role])} alone, which may mean "
                f"something else here. To settle it, set fit.columns.{role}. {table.contents}"
            )

    ones, lines = np.ones(len(table.lines)), np.array(table.lines)
    times = _times(table, columns["time"], scaling)
    points = places_of(table, places, scaling) if places else np.full((len(ones), len(axes)), np.nan)
    values, effort = (
        without_fill(table.numbers(columns[role]), path.name, "fit", options, scaling)
        if role in columns
        else ones
        for role in (value or "", "effort")
    )
    regions = _regions(table, columns.get("region"), problem)
    moved, distances = _afloat(points, scaling)
    faults = {
        "no time": np.isnan(times),
        "a time before the start": times < 0,
        "a time after time.end": times > scaling.end * (1 + 1e-9),
        "a region that [regions] does not have": regions == -2,
        "no place": (regions == -1) & ~np.isfinite(points).all(axis=1),
        "a place well outside the domain": (regions == -1) & (distances > _JUST_ASHORE),
        f"no {value}": np.isnan(values),
        # Noise can make a measured density negative, but not by as much as the largest one.
        f"a negative {value}": values < (0 if kind == "counts" else -np.nanmax(values, initial=0)),
        "a count that is not a whole number": (kind == "counts") & (np.abs(values - values.round()) > 1e-6),
        "no effort above 0": ~(effort > 0),
    }
    used = _usable(faults, lines, path, scaling)
    if (ashore := used & (regions == -1) & (distances > 0)).any():
        scaling.notes.append(
            f"{path.name}: {ashore.sum()} places just outside the domain are moved to its nearest edge, "
            f"the first on line {lines[ashore.argmax()]}."
        )
    if not times[used].max() > 0:
        raise InputError(f"Every row of {path.name} is at t = 0, before anything has moved. Add later ones.")
    unit = ""
    if value == "density" and scaling.units:
        own = scaling.units.length**-scaling.domain.dim
        unit = f", in {options.get('unit', label(own))}"
        values = values * Units.convert(f"1 {options.get('unit', label(own))}", "fit.unit", own)
    elif "unit" in options:
        raise InputError('fit.unit goes only with kind = "densities" in a case with [units]. Remove it.')
    headings = ", ".join(f"{role} from {table.title(k)}" for role, k in taken.items())
    scaling.notes.append(
        f"{path.name}: {used.sum()} of {len(used)} rows are used as {kind}{unit}, with {headings}."
    )
    return Observations(kind, *(column[used] for column in (times, moved, regions, values, effort, lines)))


def _times(table: Table, column: int, scaling: Scaling) -> Floats:
    stamps = table.stamps(column, physical=scaling.units is not None)
    if scaling.units and scaling.start is None and any(map(is_dated, stamps)):
        raise InputError(f"{table.path.name} has dates. Set time.start, the date of the initial density.")
    if scaling.units and any(isinstance(stamp, float) for stamp in stamps):
        scaling.notes.append(f"{table.path.name}: times are in {label(scaling.units.time)}, from the start.")
    return elapsed(stamps, "fit.data", scaling)


def _regions(table: Table, column: int | None, problem: Problem) -> Integers:
    """Each row's region; -1 if it names none, and -2 if it names an unknown one."""
    if column is None:
        return np.full(len(table.lines), -1)
    names = problem.regions.names if problem.regions else ()
    numbers = {column_name(name): number for number, name in enumerate(names)}
    numbers = {name.casefold(): number for name, number in numbers.items()} | numbers

    def number(cell: str) -> int:
        name = column_name(cell)
        return numbers.get(name, numbers.get(name.casefold(), -1 if cell.lower() in MISSING else -2))

    return np.array([number(cell) for cell in table.cells(column)])


def _afloat(points: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
    """The nearest places in the domain, and how far they are over the domain's size."""
    domain, mesh = scaling.domain, scaling.domain.coarse()
    moved = np.where(np.isfinite(points).all(axis=1, keepdims=True), points, mesh.points[0])
    outside, distances = ~domain.contains(moved), np.zeros(len(points))
    if outside.any():
        moved[outside] = Locator(mesh).interpolate(mesh.points, moved[outside])
        distances[outside] = np.linalg.norm(moved - points, axis=1)[outside]
    return moved, distances / domain.area ** (1 / domain.dim)


def _usable(faults: Mapping[str, Flags], lines: Integers, path: Path, scaling: Scaling) -> Flags:
    used, causes = np.ones(len(lines), bool), []
    for fault, rows in faults.items():
        if (rows := rows & used).any():
            first = ", ".join(map(str, lines[rows][:5])) + (", ..." if rows.sum() > 5 else "")
            causes.append(f"{rows.sum()} with {fault} (line{'s' * int(rows.sum() > 1)} {first})")
            used &= ~rows
    if 2 * used.sum() <= len(used):
        raise InputError(
            f"Too few rows of {path.name} can be used. It has {len(used)}: {'; '.join(causes)}. "
            "Check its columns, units and coordinates, or remove those rows."
        )
    if causes:
        scaling.warnings.append(
            f"{path.name}: {(~used).sum()} of {len(used)} rows are left out: {'; '.join(causes)}."
        )
    return used
