"""The relaxation kappa, held as the step 1 / (1 + kappa) that it takes along d phi - v."""

from collections import deque

import numpy as np

from fem_on.arrays import Floats
from fem_on.fem.space import Space

# The factor of a backtracking line search.
_SHORTEN = 0.3
# The long step is taken if the short one is over this share of it, and otherwise the least of this many
# short ones. These decide the cost and not the answer.
_ALIGNED, _REMEMBERED = 0.5, 5


class Relaxation:
    """The user's kappa, or else Barzilai and Borwein's, shortened wherever the cost would rise.

    The stiffest mode needs kappa near tau / h^2, which barely moves the smooth ones. Short steps
    damp the first, and the long steps that they then allow move the second.
    """

    def __init__(self, kappa: float | None, space: Space) -> None:
        self.fixed = kappa is not None
        self.step = 1 / (1 + (1.0 if kappa is None else kappa))
        self._space = space
        self._short: deque[float] = deque(maxlen=_REMEMBERED)

    def shorten(self) -> None:
        self.step *= _SHORTEN

    def learn(self, before: Floats, after: Floats, metric: Floats) -> None:
        """Sets the next step from the directions before and after the last."""
        if self.fixed:
            return
        change = before - after
        weighted = metric * change
        square, cross, bend = self._space.add(
            [np.vdot(metric * before, before), np.vdot(weighted, before), np.vdot(weighted, change)]
        )
        if not (cross > 0 and bend > 0):
            self.step = min(1.0, 2 * self.step)
            return
        long, short = self.step * square / cross, self.step * cross / bend
        self._short.append(short)
        self.step = min(1.0, long if short > _ALIGNED * long else min(self._short))
