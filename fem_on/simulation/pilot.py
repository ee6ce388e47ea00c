"""A rough Keller-Segel run that shows where the population will go, and how sharp it will be."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import SolveError
from fem_on.geometry import Mesh
from fem_on.model.problem import Numerics, Problem
from fem_on.model.terms import Congestion, Interaction, Power, Term
from fem_on.runtime.stack import MPI
from fem_on.simulation.discrete import Discretisation
from fem_on.simulation.guards import Spikes

_ROUGH = Numerics(accuracy=0.3)
_MOST_STEPS = 120
_DIFFUSION_TIMES = 30
_CROWDING_EXPONENT = 7.0


def snapshots(problem: Problem, terms: list[Term], mesh: Mesh) -> Iterator[tuple[float, Floats, Floats]]:
    """Times, densities and dF/drho, in serial.

    Neither tau nor the end time enters, unless the stimulant changes: runs that are compared, or
    continued to a later end, then share one mesh.
    """
    rough = replace(problem, physics=replace(problem.physics, tau=0.0), numerics=_ROUGH)
    spread = abs(problem.physics.pe1) * float(np.ptp(problem.stimulant(mesh.points)))
    with Discretisation(rough, mesh, [_softened(term, spread) for term in terms], MPI.COMM_SELF) as pilot:
        space, energy, spikes = pilot.space, pilot.energy, Spikes(pilot.transport, pilot.energy)
        stops = [_DIFFUSION_TIMES * space.diffusion_time]
        if energy.transient:
            stops = list(np.linspace(0, problem.schedule.end, 25)[1:])
        floor = 1e-6 * space.integral(pilot.initial) / space.volume
        # The pilot only advises. Where it fails the run itself decides, and says why.
        with suppress(SolveError):
            for state in islice(pilot.stepper().evolve(pilot.first_state(), stops), 1, _MOST_STEPS):
                variation = energy.variation(np.maximum(state.density, floor), state.time)
                yield state.time, space.gather(state.density), space.gather(variation)
                if spikes.self_made(state):
                    return


def _softened(term: Term, spread: float) -> Term:
    """Keller-Segel has no ceiling, so a pressure that matches the landscape there stands in for it."""
    if isinstance(term, Congestion):
        m = _CROWDING_EXPONENT
        return Power(max(spread, 1.0) / (m * term.ceiling ** (m - 1)), m)
    return replace(term, signal_time=0.0) if isinstance(term, Interaction) else term
