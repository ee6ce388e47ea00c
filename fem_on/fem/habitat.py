"""The motility and the current at the vertices."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.equations.symbols import Expression, symbols
from fem_on.fem.space import Space
from fem_on.model.timeline import Timeline


class SampledHabitat:
    """Collective.

    Attributes:
        motility: Its values, or None for a motility of 1.
        timeline: When the current changes, if it does.
        symbols: What stands for the habitat in the equations.
        steady: The values of those symbols that do not change in time.
    """

    def __init__(
        self,
        space: Space,
        motility: Floats | None = None,
        current: tuple[Callable[[float], Floats], ...] = (),
        timeline: Timeline | None = None,
    ) -> None:
        s = symbols(space.dim)
        self.motility, self.timeline = motility, timeline
        self.symbols = s.habitat(motility is not None, bool(current))
        self._current = dict(zip(s.c, current, strict=False))
        self.steady: dict[Expression, Any] = {s.x: space.points.T}
        if motility is not None:
            self.steady[s.a] = motility
        if timeline is None:
            self.steady = self.at(0.0)

    def current(self, time: float) -> Floats | None:
        """A row for each vertex, or None in still water."""
        return np.column_stack([part(time) for part in self._current.values()]) if self._current else None

    def at(self, time: float) -> dict[Expression, Any]:
        """The values of all the symbols."""
        return self.steady | {symbol: part(time) for symbol, part in self._current.items()}

    def averages(self, bounds: Floats) -> dict[Expression, Floats]:
        """Of each symbol that changes, its mean over each interval between the times `bounds`.

        A tide or a pulse much shorter than an interval is neither missed nor aliased.
        """
        if self.timeline is None:
            return {}
        rules = [self.timeline.quadrature(*interval) for interval in pairwise(bounds)]
        return {
            symbol: np.array(
                [sum(weight * part(time) for time, weight in zip(*rule, strict=True)) for rule in rules]
            )
            for symbol, part in self._current.items()
        }
