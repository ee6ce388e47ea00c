"""Checks that a run can be afforded, and that its states can be trusted."""

import math
from collections.abc import Iterable

import numpy as np
import psutil

from fem_on import limits
from fem_on.arrays import Flags, Floats
from fem_on.errors import InputError, SolveError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.transport import Transport
from fem_on.model.problem import Problem
from fem_on.model.terms import Congestion, Interaction, LocalTerm, Power, Term
from fem_on.solvers.stepper import State

MASS_DRIFT = 1e-10
# A peak whose neighbours average less than this share of it is about one cell wide.
_SHARP = 0.55
_BYTES_A_VERTEX = 3500
_BYTES_A_VERTEX_AND_SLICE = 3000


def require_memory(problem: Problem, vertices: float, machines: int) -> None:
    """Refuses a mesh past the limit, or one that cannot fit."""
    mend = "Raise domain.mesh_size or solver.accuracy"
    if vertices > limits.VERTICES:
        raise InputError(
            f"The mesh would have {vertices:.3g} vertices; the limit is {limits.VERTICES:,}. {mend}."
        )
    levels = 0 if problem.physics.tau == 0 else (problem.numerics.slices or 2) + 1
    needed = vertices * (_BYTES_A_VERTEX + levels * _BYTES_A_VERTEX_AND_SLICE) / machines
    free = psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"A run on {vertices:,.0f} vertices needs about {needed / 1e9:.0f} GB of memory here, and "
            f"{free / 1e9:.0f} GB are free. {mend}, use fewer slices, or run on more machines."
        )


def can_collapse(terms: Iterable[Term], mass: float, dim: int) -> bool:
    """Whether attraction is above the critical mass, with no term to stop it."""
    terms = list(terms)
    if dim == 1 or any(isinstance(term, Power | LocalTerm | Congestion) for term in terms):
        return False
    # Walls that reflect the signal halve the critical mass, and a right-angled corner halves it again.
    return any(
        isinstance(term, Interaction) and term.pe2 * mass > (2 if term.walls == "neumann" else 8) * math.pi
        for term in terms
    )


def require_valid(state: State, energy: FreeEnergy, mass: float) -> None:
    drift = abs(energy.space.integral(state.density) / mass - 1)
    if not drift <= MASS_DRIFT:
        raise SolveError(
            f"the mass drifted by {drift:.1e}. If you set PETSc options, tighten their tolerances"
        )
    if energy.space.maximum(-state.density) > 0:
        raise SolveError("the density became negative")


class Spikes:
    """Finds peaks as narrow as the mesh."""

    def __init__(self, transport: Transport, energy: FreeEnergy) -> None:
        self._transport, self._energy, self._space = transport, energy, transport.space
        self._others = np.diff(transport.indptr) - 1

    def self_made(self, state: State) -> bool:
        """Whether the attraction holds a peak together at the scale of the mesh."""
        if self._energy.pe2 <= 0:
            return False
        peaks = self._peaks(state.density)
        if not self._space.maximum(peaks) > 0:
            return False
        pull = self._energy.attraction(state.density if state.source is None else state.source)
        return self._space.maximum((pull - self._neighbours(pull)[0])[peaks]) > 0.25

    def heavy(self, state: State) -> bool:
        """Whether any such peak, however made, holds a real share of the population."""
        held = (self._space.mass * state.density)[self._peaks(state.density)]
        return self._space.maximum(held) > 0.02 * self._space.integral(state.density)

    def _neighbours(self, values: Floats) -> tuple[Floats, Floats]:
        """The mean over each vertex's neighbours, and the largest value among them and itself."""
        transport = self._transport
        around = transport.ghosted(values)[transport.columns]
        mean = (transport.row_sums(around) - values) / self._others
        return mean, np.maximum.reduceat(around, transport.indptr[:-1])

    def _peaks(self, density: Floats) -> Flags:
        mean, highest = self._neighbours(density)
        return (
            (density >= highest)
            & (mean < _SHARP * density)
            & (density < 0.9 * (self._energy.ceiling or np.inf))
        )
