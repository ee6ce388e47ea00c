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

_FULL_STEPS = 20
_INTERIOR_STEPS = 200
_LAGGED_PASSES = 200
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
            return newton.follow(guess or newton.start(1e-6, 1.0), steps)
        self._context.counts["interior_point_solves"] += 1
        if self._energy.pe2 <= 0:
            return newton.descend(self._most)

        # Attraction is concave: with S2 held fixed each pass is convex, and lowers the true cost.
        # A cluster resists being moved from its old signal, so the signal is given momentum.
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
            if done < 4 or done % 4 == 0:
                with suppress(SolveError):
                    return newton.follow(point, steps)
        raise NotConverged("the density and its signal S2 did not settle")

    def _convex(self, newton: Newton, guess: Iterate | None, steps: int) -> Iterate:
        if guess is not None:
            with suppress(SolveError):
                return newton.follow(guess, steps)
        return newton.descend(self._most)

    def _newton(self, slices: int) -> Newton:
        newton = self._newtons.pop(slices, None)
        if newton is None:
            if len(self._newtons) >= _SLICE_COUNTS_KEPT:
                self._newtons.pop(next(iter(self._newtons))).system.release()
            newton = Newton(Equations(self._lagrangian, self._energy, slices), self._context, self._tolerance)
        self._newtons[slices] = newton
        return newton
