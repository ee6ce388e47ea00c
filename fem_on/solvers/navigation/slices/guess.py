"""A start for a window's Newton iteration, from the windows before it."""

import numpy as np

from fem_on.arrays import Floats
from fem_on.fem.space import Space
from fem_on.solvers.navigation.slices.equations import Iterate
from fem_on.solvers.navigation.window import level_times

# These decide the cost and not the answer. docs/schemes.md says how much each matters.
_HIGHEST_ORDER = 5
# A higher difference is used if it is under this share of the one before, and above this share of the noise.
_SHRINKING, _NOISE = 0.4, 0.2
# A density is at most doubled or halved by extrapolation.
_MOST_LOG_CHANGE = 0.7


class History:
    """The last solution, and backward differences of phi and log y over the windows on the same slices."""

    def __init__(self, space: Space, ceiling: float | None, tolerance: float) -> None:
        self._space, self._ceiling, self._tolerance = space, ceiling, tolerance
        self._last: tuple[Floats, Iterate] | None = None
        self._nodes = np.empty(0)
        self._differences: list[Floats] = []

    def record(self, nodes: Floats, point: Iterate) -> None:
        self._last = nodes, point

    def again(self, nodes: Floats) -> Iterate | None:
        """For the same window on other slices."""
        return None if self._last is None else _resliced(*self._last, nodes)

    def onward(self, nodes: Floats) -> Iterate | None:
        """For the next window: extrapolated, to as high an order as the differences keep shrinking."""
        if self._last is None:
            return None
        old, last = self._last
        differences = [np.stack([last.phi, np.log(last.y)])]
        for earlier in self._differences[:_HIGHEST_ORDER] if np.array_equal(old, self._nodes) else ():
            differences.append(differences[-1] - earlier)
        self._nodes, self._differences = old, differences

        weights = last.y * self._space.mass
        sizes = self._space.add([np.vdot(np.abs(d).sum(axis=0), weights) for d in differences[1:]])
        order = min(1, len(sizes))
        # Each order doubles the noise that the solves left, so none is used that is not needed.
        noise = _NOISE * self._tolerance
        while order < len(sizes) and noise * sizes[0] < sizes[order] < _SHRINKING * sizes[order - 1]:
            order += 1
        change = sum(differences[1 : order + 1], np.zeros_like(differences[0]))
        growth = np.exp(np.clip(change[1], -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE))
        if self._ceiling is not None:
            growth = np.minimum(growth, (1 + self._ceiling / last.y) / 2)
        return _resliced(old, Iterate(last.phi + change[0], last.y * growth, last.z / growth, last.p), nodes)


def _resliced(old: Floats, point: Iterate, nodes: Floats) -> Iterate:
    """A solution carried to other slices by linear interpolation in time."""
    if np.array_equal(old, nodes):
        return point
    between = _interpolation(level_times(old), level_times(nodes))
    y = between @ point.y
    share = (len(old) - 1) / (len(nodes) - 1) * np.ones((len(nodes), 1))
    share[-1] = 1.0
    # The products y z stay on the barrier, which each slice has a share of.
    z = share * (point.y * point.z)[[0] * (len(nodes) - 1) + [-1]] / y
    p = between @ point.p if len(point.p) else point.p
    return Iterate(_interpolation(old, nodes) @ point.phi, y, z, p)


def _interpolation(old: Floats, new: Floats) -> Floats:
    return np.column_stack([np.interp(new, old, unit) for unit in np.eye(len(old))])
