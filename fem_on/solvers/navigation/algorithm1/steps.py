"""The time steps of a window: where they lie, and how many the accuracy needs."""

import math
from itertools import pairwise

import numpy as np

from fem_on.arrays import Floats
from fem_on.fem.space import Space
from fem_on.solvers.navigation.algorithm1.upwind import Flow, Motion


def even_steps(coarse: Floats, count: int) -> Floats:
    """Nodes no more than tau / `count` apart, keeping each slice of no thickness in `coarse`."""
    tau = coarse[-1]
    bounds = [0.0, *coarse[:-1][np.diff(coarse) == 0], tau]
    parts = [
        np.linspace(start, end, max(1, math.ceil(count * (end - start) / tau - 1e-9)) + 1)
        for start, end in pairwise(bounds)
    ]
    return np.concatenate(parts)


def carried_over(flow: Flow, nodes: Floats) -> Floats:
    """A flow's velocities on other steps, by linear interpolation in time."""
    if np.array_equal(flow.nodes, nodes):
        return flow.velocity
    real = np.flatnonzero(np.diff(flow.nodes))
    place = np.interp(nodes[1:], flow.nodes[1:][real], np.arange(len(real)))
    before, share = place.astype(int), (place % 1)[:, None]
    after = np.minimum(before + 1, len(real) - 1)
    return (1 - share) * flow.velocity[real[before]] + share * flow.velocity[real[after]]


def euler_error(motion: Motion, space: Space, least: float) -> float:
    """The sum of the steps' truncation errors, over the mass that moves plus `least`."""
    lengths = np.diff(motion.flow.nodes)
    real = lengths > 0
    lengths = lengths[real]
    rates = np.diff(motion.densities[:, : space.size], axis=0)[real] / lengths[:, None]
    bends = np.abs(np.diff(rates, axis=0)) @ space.mass
    error, moved = space.add([bends.sum() * lengths.max() / 2, lengths @ (np.abs(rates) @ space.mass)])
    # N steps have only N - 1 bends between them.
    return float(error * len(lengths) / max(len(lengths) - 1, 1) / (moved + least))
