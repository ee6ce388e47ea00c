"""Solves a window's Newton systems by the cheapest means that works."""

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
from fem_on.solvers.navigation.slices.preconditioners import PairedSweeps, PlainSweeps, Sweeps
from fem_on.solvers.navigation.slices.spacetime import SpaceTimeFactor

_REGULARISATION = 1e-8
# A preconditioner is kept while no row's weight has moved by more than this factor.
_DRIFT = 1.5
_MOST_ITERATIONS = 400
_LASTING = 30
# What a solve with the space-time factor costs, in iterations of the sweeps.
_SOLVE_IN_SWEEPS = 15
_LARGEST_FACTOR_BYTES = 4e9


@dataclass
class _Rung:
    """A preconditioner, built when first needed.

    Attributes:
        budget: The iterations after which the next rung would have been cheaper.
        scale: The row weights when it was last updated.
        usual: The iterations it took then.
        uses: The solves it has served since.
    """

    make: Callable[[], SpaceTimeFactor | Sweeps]
    budget: int
    inverse: SpaceTimeFactor | Sweeps | None = None
    scale: Floats | None = None
    usual: int = 0
    uses: int = 0


class NewtonSystem:
    """Flexible GMRES, climbing from sweeps with incomplete factors to a factorisation over space and time.

    The choice rests on iteration counts, never on the clock, so that runs repeat exactly.

    Attributes:
        response: How much density a unit change of potential moves, at each level and vertex.
    """

    def __init__(self, equations: Equations, context: SolverContext) -> None:
        self._equations, self._space = equations, equations.space
        self._krylov = Krylov(context, 2 * equations.levels * self._space.size)
        self._ladder = _ladder(equations, context)
        self._height = self._setbacks = self._wait = 0
        self._bounded = False
        self._cheap_factor = len(self._ladder) == 2 and self._ladder[-1][False] is self._ladder[-1][True]

    def begin(self) -> None:
        """Starts a nonlinear solve. The lower rungs get another try, more rarely after each failure."""
        self._wait -= 1
        rung, top = self._ladder[self._height][self._bounded], self._ladder[-1][False]
        # While the system hardly changes one factorisation serves many windows, and beats slow sweeps.
        lasting = rung.uses >= _LASTING and (rung is top or self._krylov.iterations > _SOLVE_IN_SWEEPS)
        if lasting and self._cheap_factor:
            self._height, self._wait = len(self._ladder) - 1, max(self._wait, _LASTING + 1)
        elif self._wait <= 0:
            self._height = 0

    def update(self, density: Floats, compliance: Floats) -> None:
        """Takes E, at the point where the equations were last linearised."""
        equations, mass = self._equations, self._space.mass
        self.response = equations.stiffness[:, equations.transport.diagonal] / mass + density
        self._compliance = compliance
        # Where the density is positive E tends to zero, and 1 / E would swamp W in floating point.
        # This much more, in the preconditioner, balances the error it makes against the round-off it saves.
        self._regularised = compliance + _REGULARISATION / np.sqrt(density * self.response)
        self._scale = np.sqrt(mass * np.stack([self.response, compliance + 1 / self.response]))
        self._bounded = self._space.maximum(compliance[:-1] * self.response[:-1]) > 1

    def solve(self, rhs: Floats, rtol: float, coupled: bool) -> Floats:
        """The stacked step in (phi, y). With `coupled` it takes the interaction into account."""
        while self._height < len(self._ladder) - 1:
            with suppress(LinearFailure):
                return self._on(self._ladder[self._height][self._bounded], rhs, rtol, coupled)
            self._setbacks += self._height == 0
            self._height, self._wait = self._height + 1, 2 ** min(self._setbacks - 1, 6)
        return self._on(self._ladder[-1][self._bounded], rhs, rtol, coupled)

    def release(self) -> None:
        self._krylov.release()
        for inverse in dict.fromkeys(rung.inverse for pair in self._ladder for rung in pair.values()):
            if inverse is not None:
                inverse.release()

    def _on(self, rung: _Rung, rhs: Floats, rtol: float, coupled: bool) -> Floats:
        inverse = rung.inverse = rung.inverse or rung.make()
        if rung.scale is not self._scale:
            # In 1D an update costs less than the iterations that going without it would.
            if rung.scale is not None and self._space.dim == 2 and self._drift(rung.scale) < _DRIFT:
                with suppress(LinearFailure):
                    step = self._gmres(inverse, rhs, rtol, coupled, min(rung.budget, 2 * rung.usual + 6))
                    rung.uses += 1
                    return step
            inverse.update(self._regularised)
            rung.scale, rung.uses = self._scale, 0
        if isinstance(inverse, SpaceTimeFactor):
            if not coupled:
                return inverse(rhs)
            rtol = min(rtol, 1e-4)
        # With nowhere left to climb a rough step is better than none; Newton's method judges the outcome.
        step = self._gmres(
            inverse, rhs, rtol, coupled, rung.budget, settle=self._height == len(self._ladder) - 1
        )
        rung.usual = self._krylov.iterations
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


def _ladder(equations: Equations, context: SolverContext) -> list[dict[bool, _Rung]]:
    """The rungs from the cheapest up, each by whether some slice's density is near a bound."""
    space, levels = equations.space, equations.levels
    factor = dict.fromkeys(
        (False, True), _Rung(partial(SpaceTimeFactor, equations, context), _MOST_ITERATIONS)
    )
    if context.method == "direct" or (context.method == "auto" and space.dim == 1):
        return [factor]

    def sweeps(exact: bool, budget: int) -> dict[bool, _Rung]:
        budget = min(budget, _MOST_ITERATIONS)
        plain, paired = (partial(kind, equations, context, exact) for kind in (PlainSweeps, PairedSweeps))
        return {False: _Rung(plain, 2 * budget), True: _Rung(paired, budget)}

    # Entries in a row of the factor: as measured on this mesh, or else as on a compact domain.
    row = levels * (context.fill or 5.5 * math.log2(space.vertices + 1))
    too_large = 8 * row * space.vertices * levels > _LARGEST_FACTOR_BYTES * space.comm.size
    if context.method == "iterative" or too_large:
        return [sweeps(False, 80), sweeps(True, _MOST_ITERATIONS)]
    # A factorisation takes about row^2 operations an unknown; an iteration, the time of some 3,500.
    budget = int(12 + (row**2 / 3500 if context.fill else 0.03 * math.sqrt(space.vertices) * levels**2))
    if budget < 150:
        return [sweeps(False, budget), factor]
    return [sweeps(False, min(budget // 3, 120)), sweeps(True, budget // 2), factor]
