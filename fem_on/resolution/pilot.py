"""Rough, serial runs that show where the population will go, and what a mesh gets wrong.

They look at fixed times as far as they can, so that a run continued to a later end usually has the
mesh of an unbroken one. A pilot only advises: where it fails, the run itself decides, and says why.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import SolveError
from fem_on.fem.space import Space
from fem_on.geometry import Mesh
from fem_on.model.problem import Numerics, Problem
from fem_on.model.terms import Congestion, Interaction, Power, Term
from fem_on.runtime.stack import MPI
from fem_on.solvers.discretisation import Discretisation
from fem_on.solvers.guards import Spikes
from fem_on.solvers.stepper import State

_MOST_STEPS = 150
# In diffusion times.
_SETTLED = 30.0
_COMPARED = (0.01, 0.03, 0.1, 0.3, 1.0)
_WINDOWS_TO_FIRST_STOP = 16
_CROWDING_EXPONENT = 7.0


def snapshots(
    problem: Problem, terms: list[Term], mesh: Mesh
) -> Iterator[tuple[float, Floats, Floats, bool]]:
    """Times, densities and dF/drho of Keller-Segel until it settles, and whether it has."""
    spread = abs(problem.physics.pe1) * float(np.ptp(problem.stimulant(mesh.points)))
    with _pilot(problem, [_softened(term, spread) for term in terms], mesh, 0.0, Numerics(0.1)) as pilot:
        space, energy = pilot.space, pilot.energy
        stops = [_SETTLED * space.diffusion_time]
        if energy.transient:
            stops = list(np.linspace(0, problem.schedule.end, 25)[1:])
        floor = 1e-6 * space.integral(pilot.initial) / space.volume
        for state in _states(pilot, stops):
            variation = energy.variation(state.density + floor, state.time)
            yield state.time, space.gather(state.density), space.gather(variation), state.time == stops[-1]


def mesh_difference(problem: Problem, terms: list[Term], *meshes: Mesh) -> float:
    """The largest relative difference between two meshes in the uptake, mean position and spread."""
    end, area, tau = problem.schedule.end, problem.domain.area, problem.physics.tau
    stops = [share * area for share in _COMPARED if share <= 0.1 or share * area < 3 * end]
    if problem.stimulant.transient or end < stops[0] * (1 - 1e-6):
        stops = [end / 2, end]
    if tau:
        tau = max(tau, stops[0] / _WINDOWS_TO_FIRST_STOP)
        stops = [tau * math.ceil(stops[0] / tau - 1e-6) * factor for factor in (1, 2)]
    worst = 0.0
    for exact, rough in zip(*(_observed(problem, terms, mesh, tau, stops) for mesh in meshes), strict=False):
        for (value, size), (other, _) in zip(exact, rough, strict=True):
            worst = max(worst, float(np.linalg.norm(value - other)) / (size or 1.0))
    return worst


def _observed(
    problem: Problem, terms: list[Term], mesh: Mesh, tau: float, stops: list[float]
) -> list[list[tuple[Floats, float]]]:
    """At each stop reached, three quantities with the sizes that their errors are judged against."""
    seen = []
    with _pilot(
        problem, terms, mesh, tau, Numerics(0.02, slices=1, tolerance=1e-4 if tau else None)
    ) as pilot:
        space = pilot.space
        first = float(np.linalg.norm(_moments(space, pilot.initial)[1]))
        for state in _states(pilot, stops):
            if state.time not in stops:
                continue
            weights, size = space.mass * state.density, np.abs(pilot.energy.stimulant(state.time))
            least = state.time * (0.02 * weights @ size + 1e-4 * weights.sum() * size.max())
            mean, covariance = _moments(space, state.density)
            # Once nearly all have gathered, the last stragglers make the covariance; it counts for less.
            spread = max(float(np.linalg.norm(covariance)), first) + 1e-3 * space.volume
            uptake = np.array(state.uptake)
            seen.append(
                [(uptake, abs(state.uptake) + least), (mean, np.sqrt(spread)), (covariance, 2 * spread)]
            )
    return seen


def _moments(space: Space, density: Floats) -> tuple[Floats, Floats]:
    weights = space.mass * density
    return np.average(space.points, axis=0, weights=weights), np.cov(
        space.points.T, aweights=weights, bias=True
    )


def _pilot(problem: Problem, terms: list[Term], mesh: Mesh, tau: float, numerics: Numerics) -> Discretisation:
    rough = replace(problem, physics=replace(problem.physics, tau=tau), numerics=numerics)
    return Discretisation(rough, mesh, terms, MPI.COMM_SELF)


def _states(pilot: Discretisation, stops: list[float]) -> Iterator[State]:
    spikes = Spikes(pilot.transport, pilot.energy)
    with suppress(SolveError):
        for state in islice(pilot.stepper().evolve(pilot.first_state(), stops), 1, _MOST_STEPS):
            yield state
            if spikes.self_made(state):
                return


def _softened(term: Term, spread: float) -> Term:
    """Keller-Segel has no ceiling, so a pressure that matches the landscape there stands in for it."""
    if isinstance(term, Congestion):
        m = _CROWDING_EXPONENT
        return Power(max(spread, 1.0) / (m * term.ceiling ** (m - 1)), m)
    return replace(term, signal_time=0.0) if isinstance(term, Interaction) else term
