"""The error of a run's numbers, from finer runs."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_on.case import Case
from fem_on.errors import InputError, SolveError
from fem_on.geometry import Locator
from fem_on.output import load_result
from fem_on.studies.efficiency import SAFETY, Levels, baseline_of, error_of, plans, with_finer
from fem_on.studies.runs import Outcome, Run
from fem_on.studies.study import Place, Study
from fem_on.studies.tables import Row, write_table

_FILE = "verify.csv"
_COLUMNS = ("uptake", "uptake_rate", "mass", "free_energy", "max_density", "distance_to_stationary")
_LEVELS = ("value", "finer_in_space", "finer_in_time")


@dataclass(frozen=True)
class Verification:
    """The numbers at the end of a run, and their estimated absolute errors, by name.

    Attributes:
        density_error: The estimated error of the last density: int |error| over the mass.
        accurate: Whether the uptake, and the efficiency if there is one, meet solver.accuracy.
        resolutions: Of the run, and of those finer in space and in time.
        rows: The rows of verify.csv.
    """

    values: dict[str, float]
    errors: dict[str, float]
    density_error: float
    accurate: bool
    resolutions: list[dict[str, Any]]
    rows: list[Row]


def verify(
    case: Case | Place,
    out: Place | None = None,
    *,
    comm: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Verification:
    """Runs a case, again with every edge halved, and again finer in time. Call it on every rank.

    Args:
        case: A `Case`, a case file, or the folder of a result.
        out: The folder for verify.csv.
    """
    with Study(comm, progress) as study:
        given = case
        if not isinstance(given, Case) and study.once(Path(given).is_dir):
            case = study.once(lambda: case_of(Path(given)))
        case = study.read(case)
        study.open("verify", case, out, {}, [_FILE], overwrite)
        runs = [Run(case, whole=True), *([Run(baseline_of(case, study))] if plans(case) else [])]
        levels = with_finer(study, runs, lambda run: True)
        for model, outcomes in zip(("run", "KS baseline"), levels, strict=False):
            for name, outcome in zip(("", " finer in space", " finer in time"), outcomes, strict=False):
                if outcome.failure:
                    raise SolveError(f"The {model}{name} failed. {outcome.failure}")
        result = _compared(levels, case.get("solver.accuracy"))
        if not result.accurate:
            study.warn(
                "The estimated error is above solver.accuracy. Lower solver.accuracy, and refine or remove "
                "any domain.mesh_size, solver.slices or solver.time_step."
            )
        study.write(lambda folder: write_table(folder / _FILE, result.rows))
        return result


def case_of(folder: Path) -> Case:
    """The case that a stored result was run from."""
    tables = load_result(folder).summary.get("case", {})
    given = [tables.get("domain", {}).get("mesh"), *(table.get("function") for table in tables.values())]
    if not tables or any(given):
        raise InputError(f"The summary in {folder} does not hold the whole case. Give the case itself.")
    return Case(**tables)


def _compared(levels: list[Levels], accuracy: float) -> Verification:
    numbers = {name: [outcome.at(name) for outcome in levels[0]] for name in _COLUMNS}
    if len(levels) > 1:
        bases = numbers["baseline"] = [outcome.at("uptake") for outcome in levels[1]]
        numbers["efficiency"] = [
            u / b if b else math.nan for u, b in zip(numbers["uptake"], bases, strict=True)
        ]
    numbers = {name: values for name, values in numbers.items() if not math.isnan(values[0])}
    values = {name: three[0] for name, three in numbers.items()}
    errors = {name: error_of(three) for name, three in numbers.items()}
    rows: list[Row] = [
        {
            "quantity": name,
            **dict(zip(_LEVELS, numbers[name], strict=True)),
            "error": errors[name],
            "relative_error": errors[name] / abs(value) if value else math.nan,
        }
        for name, value in values.items()
    ]
    density = SAFETY * sum(_distance(levels[0][0], finer) for finer in levels[0][1:])
    rows.append(dict.fromkeys(rows[0], math.nan) | {"quantity": "density", "relative_error": density})
    accurate = all(errors[n] <= accuracy * abs(values[n]) for n in ("uptake", "efficiency") if n in values)
    return Verification(values, errors, density, accurate, [o.resolution for o in levels[0]], rows)


def _distance(coarse: Outcome, fine: Outcome) -> float:
    mesh, density = fine.mesh, fine.arrays["density"][-1]
    carried = Locator(coarse.mesh).interpolate(coarse.arrays["density"][-1], mesh.points)
    return float(mesh.weights @ np.abs(carried - density) / (mesh.weights @ density))
