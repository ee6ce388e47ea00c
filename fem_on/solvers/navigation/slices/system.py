"""Solves a window's Newton systems by the cheapest means that works.

The constants here decide the cost and not the answer. docs/schemes.md says how much each matters.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_on.arrays import Floats
from fem_on.linalg.context import SolverContext
from fem_on.linalg.linear import Krylov, LinearFailure
from fem_on.solvers.navigation.slices.equations import Equations
from fem_on.solvers.navigation.slices.preconditioners import Coupled, Segregated, TimeElimination
from fem_on.solvers.navigation.slices.spacetime import SpaceTimeFactor

# The square root of the round-off, which balances the error it makes against the round-off it saves.
_REGULARISATION = 1e-8
# A preconditioner is kept while no row's weight has moved by more than this factor.
_DRIFT = 1.5
_MOST_ITERATIONS = 400
# Iterations on incomplete factors before exact ones are tried, without and with a factorisation to follow.
_ITERATIVE_BUDGET, _INCOMPLETE_BUDGET = 80, 120
# Exact factors of the slices are tried only where the space-time factor costs this many iterations or more.
_EXACT_FROM = 150
# A preconditioner that has served this many solves shows that the system hardly changes.
_LASTING = 30
# Costs in iterations of the elimination in time: a solve with the space-time factor, and setting one up.
_FACTOR_SOLVE, _FACTOR_SETUP = 15, 12
# An iteration takes the time of about this many of a factorisation's operations on each unknown.
_OPERATIONS_AN_ITERATION = 3500
# After each failure the cheaper preconditioners wait twice as many solves, up to two to this power.
_MOST_DOUBLINGS = 6
# With interaction the factor is only a preconditioner, but a few more iterations are cheap beside it.
_FACTOR_RTOL = 1e-4
_LARGEST_FACTOR_BYTES = 4e9


@dataclass
class _Preconditioner:
    """It is built when first needed.

    Attributes:
        budget: The iterations after which the next stronger one would have been cheaper.
        scale: The row weights when it was last updated.
        usual: The iterations it took then.
        uses: The solves it has served since.
    """

    make: Callable[[], SpaceTimeFactor | TimeElimination]
    budget: int
    inverse: SpaceTimeFactor | TimeElimination | None = None
    scale: Floats | None = None
    usual: int = 0
    uses: int = 0


class NewtonSystem:
    """Flexible GMRES with ever stronger preconditioners, from incomplete factors to one over space and time.

    The choice rests on iteration counts, never on the clock, so that runs repeat exactly.

    Attributes:
        response: How much density a unit change of potential moves, at each level and vertex.
    """

    def __init__(self, equations: Equations, context: SolverContext) -> None:
        self._equations, self._space = equations, equations.space
        self._krylov = Krylov(context, 2 * equations.levels * self._space.size)
        self._choices = _choices(equations, context)
        self._strongest = len(self._choices) - 1
        self._strength = self._failures = self._wait = 0
        self._bounded = False
        self._cheap_factor = self._strongest == 1 and self._choices[-1][False] is self._choices[-1][True]

    def begin(self) -> None:
        """Starts a nonlinear solve. Cheaper preconditioners are retried, more rarely after each failure."""
        self._wait -= 1
        chosen, factor = self._chosen, self._choices[-1][False]
        # While the system hardly changes one factorisation serves many windows, and beats slow iterations.
        lasting = chosen.uses >= _LASTING and (chosen is factor or self._krylov.iterations > _FACTOR_SOLVE)
        if lasting and self._cheap_factor:
            self._strength, self._wait = self._strongest, max(self._wait, _LASTING + 1)
        elif self._wait <= 0:
            self._strength = 0

    def update(self, density: Floats, compliance: Floats) -> None:
        """Takes E, at the point where the equations were last linearised."""
        equations, mass = self._equations, self._space.mass
        self.response = equations.stiffness[:, equations.transport.diagonal] / mass + density
        self._compliance = compliance
        # Where the density is positive E tends to zero, and 1 / E would swamp W in the preconditioner.
        self._regularised = compliance + _REGULARISATION / np.sqrt(density * self.response)
        self._scale = np.sqrt(mass * np.stack([self.response, compliance + 1 / self.response]))
        self._bounded = self._space.maximum(compliance[:-1] * self.response[:-1]) > 1

    def solve(self, rhs: Floats, rtol: float, coupled: bool) -> Floats:
        """The stacked step in (phi, y). With `coupled` it takes the interaction into account."""
        while self._strength < self._strongest:
            with suppress(LinearFailure):
                return self._solve_with(self._chosen, rhs, rtol, coupled)
            self._failures += self._strength == 0
            self._strength, self._wait = self._strength + 1, 2 ** min(self._failures - 1, _MOST_DOUBLINGS)
        return self._solve_with(self._chosen, rhs, rtol, coupled)

    def release(self) -> None:
        self._krylov.release()
        for inverse in dict.fromkeys(each.inverse for pair in self._choices for each in pair.values()):
            if inverse is not None:
                inverse.release()

    @property
    def _chosen(self) -> _Preconditioner:
        return self._choices[self._strength][self._bounded]

    def _solve_with(self, chosen: _Preconditioner, rhs: Floats, rtol: float, coupled: bool) -> Floats:
        inverse = chosen.inverse = chosen.inverse or chosen.make()
        if chosen.scale is not self._scale:
            # In 1D an update costs less than the iterations that going without it would.
            if chosen.scale is not None and self._space.dim == 2 and self._drift(chosen.scale) < _DRIFT:
                with suppress(LinearFailure):
                    step = self._gmres(inverse, rhs, rtol, coupled, min(chosen.budget, 2 * chosen.usual + 6))
                    chosen.uses += 1
                    return step
            inverse.update(self._regularised)
            chosen.scale, chosen.uses = self._scale, 0
        if isinstance(inverse, SpaceTimeFactor):
            if not coupled:
                return inverse(rhs)
            rtol = min(rtol, _FACTOR_RTOL)
        # With nothing stronger left, a rough step is better than none; Newton's method judges the outcome.
        step = self._gmres(inverse, rhs, rtol, coupled, chosen.budget, self._strength == self._strongest)
        chosen.usual = self._krylov.iterations
        return step

    def _drift(self, earlier: Floats) -> float:
        ratio = self._scale / earlier
        return self._space.maximum(np.maximum(ratio, 1 / ratio)) ** 2

    def _gmres(
        self,
        inverse: Callable[[Floats], Floats],
        rhs: Floats,
        rtol: float,
        coupled: bool,
        most: int,
        settle: bool = False,
    ) -> Floats:
        scale = self._scale

        def operator(step: Floats) -> Floats:
            product = self._equations.apply(step, self._compliance, coupled)
            product /= scale
            return product

        return self._krylov(
            operator, lambda residual: inverse(residual * scale), rhs / scale, rtol, most, settle
        )


def _choices(equations: Equations, context: SolverContext) -> list[dict[bool, _Preconditioner]]:
    """The preconditioners from the cheapest up, each by whether some slice's density is near a bound."""
    space, levels = equations.space, equations.levels
    factor = dict.fromkeys(
        (False, True), _Preconditioner(partial(SpaceTimeFactor, equations, context), _MOST_ITERATIONS)
    )
    if context.method == "direct" or (context.method == "auto" and space.dim == 1):
        return [factor]

    def elimination(exact: bool, budget: int) -> dict[bool, _Preconditioner]:
        budget = min(budget, _MOST_ITERATIONS)
        segregated, coupled = (partial(kind, equations, context, exact) for kind in (Segregated, Coupled))
        return {False: _Preconditioner(segregated, 2 * budget), True: _Preconditioner(coupled, budget)}

    # Entries in a row of the factor: as measured on this mesh, or else by nested dissection's n log n.
    row = levels * (context.fill or 5.5 * math.log2(space.vertices + 1))
    too_large = 8 * row * space.vertices * levels > _LARGEST_FACTOR_BYTES * space.comm.size
    if context.method == "iterative" or too_large:
        return [elimination(False, _ITERATIVE_BUDGET), elimination(True, _MOST_ITERATIONS)]
    # A factorisation takes about row^2 operations an unknown, which on a compact domain grows as sqrt(n).
    work = row**2 / _OPERATIONS_AN_ITERATION if context.fill else 0.03 * math.sqrt(space.vertices) * levels**2
    budget = int(_FACTOR_SETUP + work)
    if budget < _EXACT_FROM:
        return [elimination(False, budget), factor]
    return [elimination(False, min(budget // 3, _INCOMPLETE_BUDGET)), elimination(True, budget // 2), factor]
