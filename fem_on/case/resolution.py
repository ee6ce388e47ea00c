"""From a case to the dimensionless problem."""

import math
from typing import Any

from fem_on import limits
from fem_on.case import identity
from fem_on.case.case import Case
from fem_on.case.current import build_current
from fem_on.case.fields import build_field
from fem_on.case.gather import localise
from fem_on.case.groups import Reduced, reduce
from fem_on.case.rules import RATES, Tables, check_dimension, check_times
from fem_on.case.schema import TABLES
from fem_on.case.setting import Setting, set_up
from fem_on.case.units import label, parse_unit
from fem_on.errors import InputError
from fem_on.model.problem import Numerics, Physics, Problem, Scales, Schedule


def resolve(case: Case) -> Problem:
    """Read the case's files and make it dimensionless. Serial, so `localise` a distributed case first."""
    case = localise(case, alone=True)
    tables = {name: case.get(name) for name in TABLES}
    setting = set_up(tables)
    check_dimension(tables, setting.domain.dim)
    tau = setting.duration(tables["model"]["tau"], "model.tau")
    schedule, numerics = _schedule(tables, setting), _numerics(tables, setting)
    check_times(
        schedule.end, tau, numerics.time_step, [_moment(time, setting) for time in tables["output"]["times"]]
    )

    prints: dict[str, Any] = {}
    units, dim = setting.units, setting.domain.dim
    stimulant = build_field("stimulant", tables["stimulant"], setting, units and units.stimulant, prints)
    initial = build_field("initial", tables["initial"], setting, units and units.length**-dim, prints)
    motility = None
    if tables["motility"]:
        motility = build_field(
            "motility", tables["motility"], setting, units and parse_unit("dimensionless", "motility"), prints
        )
    current = build_current(tables["current"], setting, prints)
    reduced = reduce(stimulant, initial, tables["model"], setting)
    model: dict[str, Any] = reduced.model | {"tau": tau}
    if "beta" in model:
        model["pe2"] = model.pop("beta") * model["pe1"]
    physics = Physics(**model)
    if physics.growth < 0 and physics.capacity:
        setting.warnings.append(
            "With model.growth below 0, a density above model.capacity grows without bound. "
            "For plain mortality, remove the capacity."
        )
    groups = {"Pe1": physics.pe1, "Pe2": physics.pe2, "tau": tau, "T": schedule.end, **reduced.groups}
    groups |= {name: model[name] for name in ("omega", "rho_max", "capacity", *RATES) if model.get(name)}
    for name, value in groups.items():
        if not math.isfinite(value) or not schedule.end:
            raise InputError(
                f"The group {name if schedule.end else 'T'} is out of range. Check what forms it."
            )
    return Problem(
        domain=setting.domain,
        stimulant=reduced.stimulant,
        initial=reduced.initial,
        physics=physics,
        schedule=schedule,
        numerics=numerics,
        scales=_scales(tables["output"]["coordinates"], setting, reduced),
        identity=identity.of_case(tables, prints, setting),
        groups=groups if setting.units else {},
        notes=tuple(dict.fromkeys(setting.notes)),
        warnings=tuple(dict.fromkeys(setting.warnings)),
        motility=motility,
        current=current,
    )


def _moment(time: str | float, setting: Setting) -> float:
    return setting.duration(time, "output.times")


def _schedule(tables: Tables, setting: Setting) -> Schedule:
    output, end = tables["output"], setting.end / setting.time
    # Converting units may leave the end time itself a little past the end.
    times = sorted({min(_moment(time, setting), end) for time in output["times"]})
    return Schedule(end, output["frames"], tuple(times), output["checkpoint_seconds"])


def _numerics(tables: Tables, setting: Setting) -> Numerics:
    domain, solver = tables["domain"], dict(tables["solver"])
    if "time_step" in solver:
        solver["time_step"] = setting.duration(solver["time_step"], "solver.time_step")
    if "mesh_size" in domain:
        size = solver["mesh_size"] = setting.distance(domain["mesh_size"], "domain.mesh_size")
        if size < (setting.domain.area / limits.VERTICES) ** (1 / setting.domain.dim):
            raise InputError(
                f"domain.mesh_size = {domain['mesh_size']} needs more vertices than the limit of "
                f"{limits.VERTICES:,}. Raise it, or leave it out."
            )
    return Numerics(refine=domain["refine"], **solver)


def _scales(coordinates: str, setting: Setting, reduced: Reduced) -> Scales:
    placement, labels = setting.placement, dict(reduced.labels)
    if setting.units:
        labels["coordinates"] = label(setting.units.coordinates)
        if coordinates == "scaled":
            labels["coordinates"] = "L"
        elif coordinates == "file" and placement.projection is not None:
            labels["coordinates"] = placement.file_unit
    place = {"file": placement.to_file, "projected": placement.to_projected, "scaled": placement.to_scaled}
    return Scales(**reduced.scales, place=place[coordinates], extra=placement.lon_lat, units=labels)
