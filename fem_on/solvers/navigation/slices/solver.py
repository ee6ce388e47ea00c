"""Finds a window's solution: from the best start at hand, then by ever safer means."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from fem_on.errors import SolveError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.habitat import SampledHabitat
from fem_on.fem.transport import Transport
from fem_on.linalg.context import SolverContext
from fem_on.solvers.navigation.slices.equations import Equations, Iterate
from fem_on.solvers.navigation.slices.guess import History
from fem_on.solvers.navigation.slices.lagrangian import Lagrangian
from fem_on.solvers.navigation.slices.newton import Newton, NotConverged
from fem_on.solvers.navigation.window import Path, Window

# The most iterations of each kind. They only bound the work done before the next means, or an error.
_FULL_STEPS = 20
_INTERIOR_STEPS = 200
_LAGGED_PASSES = 200
# After this many passes with the signal held, Newton's method is tried only on every so many.
_PASSES_A_TRY = 4
# A start from rest has this share of the mean density added, so that it is positive.
_BLEND = 1e-6
# The slices in use and those they are checked against.
_SLICE_COUNTS_KEPT = 2


class NewtonWindows:
    """Solves a chain of windows, each started from those before."""

    def __init__(
        self,
        transport: Transport,
        energy: FreeEnergy,
        habitat: SampledHabitat,
        context: SolverContext,
        tolerance: float,
        most: int | None,
    ) -> None:
        self._transport, self._energy, self._habitat, self._context = transport, energy, habitat, context
        self._tolerance, self._most = tolerance, most or _INTERIOR_STEPS
        self._newtons: dict[int, Newton] = {}
        self._history = History(transport.space, energy.ceiling, tolerance)

    @cached_property
    def _lagrangian(self) -> Lagrangian:
        """Compiled and tabulated only if a window is solved on slices."""
        return Lagrangian(self._transport, self._habitat)

    def solve(self, window: Window, again: bool) -> Path:
        newton = self._newton(len(window.nodes) - 1)
        newton.equations.pose(window)
        # A wild iterate may overflow; the iteration sees that in its residual and gives up.
        with np.errstate(all="ignore"):
            guess = (self._history.again if again else self._history.onward)(window.nodes)
            point = self._solve(newton, guess)
        self._history.record(window.nodes, point)
        return Path(window.nodes, point.y, point.phi, newton.equations.cost(point))

    def _solve(self, newton: Newton, guess: Iterate | None) -> Iterate:
        steps = min(_FULL_STEPS, self._most)
        with suppress(SolveError):
            return newton.full_steps(guess or newton.start(_BLEND, 1.0), steps)
        self._context.counts["interior_point_solves"] += 1
        if self._energy.pe2 <= 0:
            return newton.interior_point(self._most)

        # Attraction is concave: with S2 held fixed each pass is convex, and lowers the true cost.
        # A cluster resists being moved from its old signal, so the signal has Nesterov's momentum.
        equations, point, speed = newton.equations, None, 0
        held = last = equations.density
        for done in range(min(_LAGGED_PASSES, self._most)):
            self._context.counts["lagged_passes"] += 1
            equations.hold(held)
            point = self._convex(newton, point, steps)
            equations.hold(None)
            terminal = point.y[-1]
            onward = equations.space.integral(equations.attraction(terminal - held) * (terminal - last)) > 0
            speed = speed + 1 if onward else 0
            held, last = terminal + max(speed - 1, 0) / (speed + 2) * (terminal - last), terminal
            if done < _PASSES_A_TRY or done % _PASSES_A_TRY == 0:
                with suppress(SolveError):
                    return newton.full_steps(point, steps)
        raise NotConverged("the density and its signal S2 did not settle")

    def _convex(self, newton: Newton, guess: Iterate | None, steps: int) -> Iterate:
        if guess is not None:
            with suppress(SolveError):
                return newton.full_steps(guess, steps)
        return newton.interior_point(self._most)

    def _newton(self, slices: int) -> Newton:
        newton = self._newtons.pop(slices, None)
        if newton is None:
            if len(self._newtons) >= _SLICE_COUNTS_KEPT:
                self._newtons.pop(next(iter(self._newtons))).system.release()
            newton = Newton(Equations(self._lagrangian, self._energy, slices), self._context, self._tolerance)
        self._newtons[slices] = newton
        return newton
