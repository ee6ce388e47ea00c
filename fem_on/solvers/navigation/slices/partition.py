"""Where a window's slices lie."""

from collections.abc import Sequence

import numpy as np

from fem_on.arrays import Floats
from fem_on.solvers.navigation.window import Path


def partition(tau: float, count: int, cuts: Sequence[float] = (), split: int = 1) -> Floats:
    """The nodes of about `count` slices, each then split, with a slice of no thickness at each cut.

    Slices thin towards the end of the window, where searchers arrive and the density changes fastest.
    """
    bounds = np.array([0.0, *cuts, tau])
    angles = np.arcsin(bounds / tau)
    parts = []
    for k in range(len(bounds) - 1):
        pieces = max(1, int(np.ceil(count * (angles[k + 1] - angles[k]) / (np.pi / 2) - 1e-9))) * split
        inner = tau * np.sin(np.linspace(angles[k], angles[k + 1], pieces + 1)[1:-1])
        parts += [bounds[k], *inner, bounds[k + 1]]
    return np.array(parts)


def level_at(path: Path, time: float) -> int:
    """The level of the density at a cut, or at the end of the window."""
    return int(np.searchsorted(path.nodes, time))
