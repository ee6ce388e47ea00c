"""Rough, serial runs that show where the population will go, and what a mesh gets wrong.

They look at fixed times as far as they can, so that a run continued to a later end usually has the
mesh of an unbroken one. A pilot only advises: where it fails, the run itself decides, and says why.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fem_on.arrays import Floats
from fem_on.equations.properties import properties_of
from fem_on.errors import SolveError
from fem_on.geometry import Locator, Mesh, boundary_facets
from fem_on.model.problem import Numerics, Problem
from fem_on.model.terms import Congestion, Interaction, Power, Term
from fem_on.runtime.stack import MPI
from fem_on.solvers.discretisation import Discretisation
from fem_on.solvers.guards import Spikes
from fem_on.solvers.navigation.choice import starts_on_paths
from fem_on.solvers.stepper import State

# A pilot that needs more states than this is collapsing, or is driven for longer than is worth following.
_MOST_STATES, _MOST_DRIVEN_STATES = 150, 600
# In diffusion times: when a population has settled, and the times at which meshes are compared.
_SETTLED = 30.0
_COMPARED = (0.01, 0.03, 0.1, 0.3, 1.0)
# A driven population never settles, and is looked at this many times up to the end.
_DRIVEN_SNAPSHOTS = 24
# Trials take no more windows than this to their first stop, on slices and along paths, which cost more.
_TRIAL_WINDOWS, _TRIAL_WINDOWS_ON_PATHS = 16, 3
# Planners go furthest in their first few windows, and are looked at this many times in those.
_FLIGHT_WINDOWS, _FLIGHT_SNAPSHOTS = 3, 8
# With more boundary edges than this, a window costs as much on any mesh, and only the first is tried.
_LONG_COAST = 1200
# The pressure rho^this stands in for a ceiling: it doubles for every tenth more density.
_CROWDING_EXPONENT = 7.0
# Settings for showing where people go, and for telling two meshes apart, which have the same error in time.
_SKETCH = Numerics(0.1)
_TRIAL_ACCURACY, _TRIAL_TOLERANCE, _PATHS_TOLERANCE = 0.02, 1e-4, 3e-4


def snapshots(
    problem: Problem, terms: list[Term], mesh: Mesh
) -> Iterator[tuple[float, Floats, Floats, bool]]:
    """Times, densities and dF/drho of Keller-Segel until it settles, and whether it has."""
    spread = abs(problem.physics.pe1) * float(np.ptp(problem.stimulant(mesh.points)))
    stops = [_SETTLED * _diffusion_time(problem, mesh)]
    if not properties_of(problem).lowers_free_energy:
        stops = list(np.linspace(0, problem.schedule.end, _DRIVEN_SNAPSHOTS + 1)[1:])
    with _pilot(problem, [_softened(term, spread) for term in terms], mesh, 0.0, _SKETCH) as pilot:
        space = pilot.space
        for state in _states(pilot, stops):
            floor = 1e-6 * space.integral(state.density) / space.volume
            variation = pilot.energy.variation(state.density + floor, state.time, food=state.food)
            yield state.time, space.gather(state.density), space.gather(variation), state.time == stops[-1]


def flights(problem: Problem, terms: list[Term], mesh: Mesh) -> Iterator[Floats]:
    """Densities of planners in their first windows, and on the way wherever the results will show that."""
    tau, stops = problem.physics.tau, _flight_stops(problem, mesh, _FLIGHT_SNAPSHOTS)
    numerics = replace(_SKETCH, window="paths", tolerance=10 * _PATHS_TOLERANCE)
    with _pilot(problem, terms, mesh, tau, numerics) as pilot:
        for state in _states(pilot, stops):
            yield pilot.space.gather(state.density)


def _flight_stops(problem: Problem, mesh: Mesh, count: int) -> list[float]:
    schedule, tau = problem.schedule, problem.physics.tau
    last = min(schedule.end, (1 if is_coastal(mesh) else _FLIGHT_WINDOWS) * tau)
    if schedule.frames_inside_windows(tau):
        return list(np.linspace(0, last, count + 1)[1:])
    return sorted({*[time for time in schedule.times if 0 < time < last][:count], last})


def is_coastal(mesh: Mesh) -> bool:
    return len(boundary_facets(mesh)) > _LONG_COAST


@dataclass(frozen=True)
class _Seen:
    """A trial run at one time: its density, and quantities with the sizes to judge their errors against."""

    density: Floats
    in_flight: bool
    quantities: list[tuple[Floats, float]]


def mesh_differences(problem: Problem, terms: list[Term], first: Mesh, second: Mesh) -> Floats:
    """The largest relative differences between runs on two meshes.

    They are in the uptake, mass, place and spread; in the map; and in the map inside a window. They are NaN
    if a trial failed.
    """
    tau, stops = _trial_times(problem, first)
    fine, coarse = sorted((first, second), key=lambda mesh: -len(mesh.points))
    vertices, weights = Locator(coarse).stencil(fine.points)
    worst, runs = np.zeros(3), (_observed(problem, terms, mesh, tau, stops) for mesh in (fine, coarse))
    compared = list(zip(*runs, strict=False))
    if len(compared) < (len(stops) if starts_on_paths(problem) else 1):
        return np.full(3, np.nan)
    for exact, rough in compared:
        for (value, size), (other, _) in zip(exact.quantities, rough.quantities, strict=True):
            worst[0] = max(worst[0], np.linalg.norm(value - other) / (size or 1.0))
        apart = np.abs((rough.density[vertices] * weights).sum(axis=1) - exact.density)
        kind = 1 + exact.in_flight
        worst[kind] = max(worst[kind], fine.weights @ apart / (fine.weights @ exact.density))
    return worst


def _trial_times(problem: Problem, mesh: Mesh) -> tuple[float, list[float]]:
    """The horizon of the trial runs, and the times at which they are compared."""
    end, unit, tau = problem.schedule.end, _diffusion_time(problem, mesh), problem.physics.tau
    stops = [share * unit for share in _COMPARED if share <= 0.1 or share * unit < 3 * end]
    if not properties_of(problem).lowers_free_energy or end < stops[0] * (1 - 1e-6):
        stops = [end / 2, end]
    if not tau:
        return tau, stops
    on_paths = starts_on_paths(problem)
    if on_paths and end <= 2 * _FLIGHT_WINDOWS * tau:
        stops = _flight_stops(problem, mesh, _FLIGHT_SNAPSHOTS // 2)
        return tau, stops if is_coastal(mesh) else sorted({*stops, end})
    if end <= tau:
        return tau, [end / 2, end]
    tau = max(tau, stops[0] / (_TRIAL_WINDOWS_ON_PATHS if on_paths else _TRIAL_WINDOWS))
    return tau, [tau * math.ceil(stops[0] / tau - 1e-6) * factor for factor in (1, 2)]


def _observed(problem: Problem, terms: list[Term], mesh: Mesh, tau: float, stops: list[float]) -> list[_Seen]:
    numerics = Numerics(_TRIAL_ACCURACY, slices=1, tolerance=_TRIAL_TOLERANCE if tau else None)
    if starts_on_paths(problem):
        numerics = replace(numerics, slices=None, window="paths", tolerance=_PATHS_TOLERANCE)
    seen = []
    with _pilot(problem, terms, mesh, tau, numerics) as pilot:
        space = pilot.space
        first = float(np.linalg.norm(_moments(space.points, space.mass * pilot.initial)[1]))
        for state in _states(pilot, stops):
            if state.time not in stops:
                continue
            weights, size = space.mass * state.density, np.abs(pilot.energy.stimulant(state.time))
            # An uptake near zero, from a stimulant of both signs or a distant one, is judged absolutely.
            least = state.time * (0.02 * weights @ size + 1e-4 * weights.sum() * size.max())
            mean, covariance = _moments(space.points, weights)
            # Once nearly all have gathered, the last stragglers make the covariance; it counts for less.
            spread = max(float(np.linalg.norm(covariance)), first) + 1e-3 * space.volume
            uptake = np.array(state.uptake), abs(state.uptake) + least
            mass = np.array(weights.sum()), weights.sum()
            quantities = [uptake, mass, (mean, np.sqrt(spread)), (covariance, 2 * spread)]
            seen.append(_Seen(space.gather(state.density), not state.resumable, quantities))
    return seen


def _moments(points: Floats, masses: Floats) -> tuple[Floats, Floats]:
    return np.average(points, axis=0, weights=masses), np.cov(points.T, aweights=masses, bias=True)


def _diffusion_time(problem: Problem, mesh: Mesh) -> float:
    motility = np.average(problem.motility(mesh.points), weights=mesh.weights) if problem.motility else 1.0
    return problem.domain.area ** (2 / mesh.dim) / float(motility)


def _pilot(problem: Problem, terms: list[Term], mesh: Mesh, tau: float, numerics: Numerics) -> Discretisation:
    # A pilot wants no frames but those at its stops.
    schedule = replace(problem.schedule, frames=0)
    rough = replace(problem, physics=replace(problem.physics, tau=tau), numerics=numerics, schedule=schedule)
    pilot = Discretisation(rough, mesh, terms, MPI.COMM_SELF)
    if numerics.window == "paths" and not pilot.geodesic:  # The Hamiltonian's form has been changed.
        pilot.problem = replace(rough, numerics=replace(numerics, window="newton", slices=1))
    return pilot


def _states(pilot: Discretisation, stops: list[float]) -> Iterator[State]:
    spikes = Spikes(pilot.transport, pilot.energy)
    with suppress(SolveError):
        most = _MOST_STATES if pilot.equation.lowers_free_energy else _MOST_DRIVEN_STATES
        for state in islice(pilot.stepper().evolve(pilot.first_state(), stops), 1, most):
            yield state
            if spikes.self_made(state):
                return


def _softened(term: Term, spread: float) -> Term:
    """Keller-Segel has no ceiling, so a pressure that matches the landscape there stands in for it."""
    if isinstance(term, Congestion):
        m = _CROWDING_EXPONENT
        return Power(max(spread, 1.0) / (m * term.ceiling ** (m - 1)), m)
    return replace(term, signal_time=0.0) if isinstance(term, Interaction) else term
