"""Solves a window's Newton systems by the cheapest means that works."""

import math
from contextlib import suppress

import numpy as np

from fem_on.arrays import Floats
from fem_on.fem.linear import Krylov, LinearFailure, Workshop
from fem_on.solvers.window.equations import Equations
from fem_on.solvers.window.spacetime import SpaceTimeFactor
from fem_on.solvers.window.sweeps import Sweeps

# Where the density is positive E tends to zero, and 1 / E would swamp W in floating point.
_REGULARISATION = 1e-9
# A preconditioner is kept while no row's scale has moved by more than this factor.
_DRIFT = 1.5
_OLD_FACTOR_ITERATIONS = 6
_MOST_ITERATIONS = 3000


class NewtonSystem:
    """Flexible GMRES with sweeps, for as long as that is cheaper than factorising over space and time.

    The choice rests on iteration counts, never on the clock, so that runs repeat exactly.

    Attributes:
        response: How much density a unit change of potential moves, at each vertex and level.
    """

    def __init__(self, equations: Equations, shop: Workshop) -> None:
        self._equations, self._shop = equations, shop
        space, levels = equations.space, equations.levels
        self._krylov = Krylov(shop, 2 * levels * space.size)
        self._made: dict[bool, SpaceTimeFactor | Sweeps] = {}
        self._built_at: dict[bool, Floats] = {}
        self._only_sweeps = shop.method == "iterative" or (shop.method == "auto" and _too_large(equations))
        self._only_factor = shop.method == "direct" or (space.dim == 1 and not self._only_sweeps)
        # One factorisation, in iterations of the sweeps: it grows as vertices^1.5 levels^3.
        self._budget = int(12 + 0.04 * math.sqrt(space.vertices) * levels**2)
        self._factorising = self._only_factor
        self._setbacks = self._wait = 0

    def begin(self) -> None:
        """Starts a nonlinear solve. Sweeps get another try, more rarely after each failure."""
        self._wait -= 1
        self._factorising = self._only_factor or self._wait > 0

    def update(self, density: Floats, compliance: Floats) -> None:
        """Takes E, at the point where the equations were last linearised."""
        equations, mass = self._equations, self._equations.space.mass
        self._compliance = compliance + _REGULARISATION / density
        self.response = equations.stiffness[:, equations.transport.diagonal] / mass + density
        self._scale = np.sqrt(mass * np.stack([self.response, compliance + 1 / self.response]))
        self._current: set[bool] = set()

    def solve(self, rhs: Floats, rtol: float, coupled: bool) -> Floats:
        """The stacked step in (phi, y). With `coupled` it takes the interaction into account."""
        if self._only_sweeps:
            return self._iterate(False, rhs, rtol, coupled, _MOST_ITERATIONS)
        if not self._factorising:
            with suppress(LinearFailure):
                return self._iterate(False, rhs, rtol, coupled, self._budget)
            self._setbacks += 1
            self._factorising, self._wait = True, 2 ** min(self._setbacks - 1, 6)
        if True not in self._current and self._equations.space.dim == 2 and self._recent(True):
            with suppress(LinearFailure):
                return self._gmres(self._made[True], rhs, rtol, coupled, _OLD_FACTOR_ITERATIONS * (1 + coupled))
        factor = self._refreshed(True)
        return self._gmres(factor, rhs, rtol, coupled, 200) if coupled else factor(rhs)

    def release(self) -> None:
        for part in (self._krylov, *self._made.values()):
            part.release()

    def _iterate(self, direct: bool, rhs: Floats, rtol: float, coupled: bool, most: int) -> Floats:
        if direct not in self._current and self._recent(direct):
            with suppress(LinearFailure):
                return self._gmres(self._made[direct], rhs, rtol, coupled, min(most, 2 * self._usual + 6))
        step = self._gmres(self._refreshed(direct), rhs, rtol, coupled, most)
        self._usual = self._krylov.iterations
        return step

    _usual = 0

    def _recent(self, direct: bool) -> bool:
        if direct not in self._built_at:
            return False
        ratio = self._scale / self._built_at[direct]
        return self._equations.space.maximum(np.maximum(ratio, 1 / ratio)) ** 2 < _DRIFT

    def _refreshed(self, direct: bool) -> SpaceTimeFactor | Sweeps:
        if direct not in self._made:
            self._made[direct] = (SpaceTimeFactor if direct else Sweeps)(self._equations, self._shop)
        if direct not in self._current:
            self._made[direct].update(self._compliance)
            self._built_at[direct] = self._scale
            self._current.add(direct)
        return self._made[direct]

    def _gmres(self, inverse: SpaceTimeFactor | Sweeps, rhs: Floats, rtol: float, coupled: bool, most: int) -> Floats:
        scale = self._scale

        def operator(step: Floats) -> Floats:
            product = self._equations.apply(step, self._compliance, coupled)
            product /= scale
            return product

        return self._krylov(operator, lambda residual: inverse(residual * scale), rhs / scale, rtol, most)


def _too_large(equations: Equations) -> bool:
    """Whether the space-time factor would take more than about 4 GB a rank."""
    space = equations.space
    entries = 6 * space.vertices * math.log2(space.vertices + 1) * equations.levels**2
    return space.dim == 2 and 8 * entries > 4e9 * space.comm.size
