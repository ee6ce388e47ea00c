"""Checks that a run can be afforded, and that its states can be trusted."""

import math
from collections.abc import Iterable

import numpy as np

from fem_on import limits
from fem_on.arrays import Flags, Floats
from fem_on.errors import InputError, SolveError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.transport import Transport
from fem_on.model.problem import Problem
from fem_on.model.terms import Congestion, Interaction, LocalTerm, Power, Term
from fem_on.runtime.memory import free_memory
from fem_on.solvers.stepper import State

MASS_DRIFT = 1e-10
# A peak whose neighbours average less than this share of it is about one cell wide.
_SHARP = 0.55
_BYTES_A_VERTEX = 3500
_BYTES_A_VERTEX_AND_SLICE = 3000
_BYTES_A_VERTEX_AND_FRAME = 64
_USUAL_SLICES = 4
_LONGEST_HORIZON = 1e7


def require_memory(problem: Problem, vertices: float, machines: int, copies: int = 0) -> None:
    """Refuses a mesh past the limit, or a run that cannot fit with `copies` of its frames in memory."""
    mend = "Raise domain.mesh_size or solver.accuracy"
    if vertices > limits.VERTICES:
        raise InputError(
            f"The mesh would have {vertices:.3g} vertices; the limit is {limits.VERTICES:,}. {mend}."
        )
    numerics, schedule = problem.numerics, problem.schedule
    levels = 0 if problem.physics.tau == 0 else (numerics.slices or _USUAL_SLICES) + 1
    each: float = _BYTES_A_VERTEX + levels * _BYTES_A_VERTEX_AND_SLICE
    each += copies * _BYTES_A_VERTEX_AND_FRAME * (schedule.frames + len(schedule.times))
    if numerics.linear == "direct" or problem.domain.dim == 1:
        each += 44 * math.log2(vertices + 1) * levels * (levels if problem.domain.dim == 2 else 2)
    needed, free = vertices * each / machines, free_memory()
    if needed > free:
        raise InputError(
            f"A run on {vertices:,.0f} vertices needs about {needed / 1e9:.0f} GB of memory here, and "
            f"{free / 1e9:.0f} GB are free. {mend}, use fewer slices or frames, or run on more machines."
        )


def require_scale(problem: Problem) -> None:
    """Refuses a horizon that floating point cannot tell from an infinite one, or too many times in one."""
    tau, domain = problem.physics.tau, problem.domain
    if tau > _LONGEST_HORIZON * domain.area ** (2 / domain.dim):
        raise InputError(
            f"model.tau is over {_LONGEST_HORIZON:.0e} times the time to diffuse across the domain. "
            "Lower it, set domain.rescale = true, or give [units]."
        )
    windows = np.floor(np.array(problem.schedule.times) / tau) if tau else []
    if (most := np.unique(windows, return_counts=True)[1].max(initial=0)) > limits.SLICES // 4:
        raise InputError(
            f"{most} of output.times fall in one window; the limit is {limits.SLICES // 4}. Ask for fewer."
        )


def can_collapse(terms: Iterable[Term], mass: float, dim: int) -> bool:
    """Whether attraction is above the critical mass, with no term to stop it."""
    terms = list(terms)
    if any(isinstance(term, Power | LocalTerm | Congestion) for term in terms):
        return False
    return any(
        isinstance(term, Interaction) and _supercritical(term.pe2 * mass, term.walls, dim) for term in terms
    )


def _supercritical(strength: float, walls: str, dim: int) -> bool:
    # Walls that reflect the signal halve the critical mass, and a right-angled corner halves it again.
    return dim == 2 and strength > (2 if walls == "neumann" else 8) * math.pi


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
        """Whether attraction above the critical mass holds a peak together at the scale of the mesh."""
        poisson, space = self._energy.poisson, self._space
        strength = self._energy.pe2 * space.integral(state.density) if poisson else 0.0
        if poisson is None or not _supercritical(strength, poisson.walls, space.dim):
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
