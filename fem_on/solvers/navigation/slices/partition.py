"""Where a window's slices lie, and how large an error they leave."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from fem_on.arrays import Floats
from fem_on.fem.energy import FreeEnergy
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


def uptakes(path: Path, start: float, energy: FreeEnergy) -> Floats:
    """The uptake from the window's start to each of its densities, by the midpoint rule."""
    gains = np.diff(path.nodes) * _rates(path, start, energy)[:-1]
    return np.append(np.cumsum(gains) - gains / 2, gains.sum())


def _rates(path: Path, start: float, energy: FreeEnergy) -> Floats:
    """The uptake rate of each density, averaged over its slice where the stimulant changes quickly."""
    space, timeline = energy.space, energy.timeline
    levels = zip(path.times, path.densities, strict=True)
    rates = space.add([(energy.stimulant(start + s) * y) @ space.mass for s, y in levels])
    for j, (first, last) in enumerate(pairwise(start + path.nodes)):
        if timeline is not None and len(changes := timeline.between(first, last)):
            from scipy.integrate import quad

            rate = partial(_rate, energy, path.densities[j])
            gain = quad(
                rate,
                first,
                last,
                points=changes,
                epsabs=0,
                epsrel=1e-4,
                limit=60 + len(changes),
                full_output=1,
            )
            rates[j] = gain[0] / (last - first)
    return rates


def _rate(energy: FreeEnergy, density: Floats, time: float) -> float:
    return energy.space.integral(energy.stimulant(time) * density)


@dataclass(frozen=True)
class _Observed:
    """What users read off a density, and the size against which an error in each is judged."""

    values: list[Floats]
    sizes: list[float]


def _observe(density: Floats, time: float, energy: FreeEnergy) -> _Observed:
    space, stimulant = energy.space, energy.stimulant(time)
    weights = density * space.mass
    mass, rate, gross = space.add([weights.sum(), weights @ stimulant, weights @ np.abs(stimulant)])
    mean = space.add(weights @ space.points) / mass
    offsets = space.points - mean
    spread = np.sqrt(space.total(weights @ offsets**2) / mass)
    # Weighted by the density once more, so that the last few stragglers do not decide it.
    shape = space.add(offsets.T * (weights * density) @ offsets) / space.total(weights * density)
    # A stimulant of both signs, or one far from everybody, can give a rate near zero.
    least = 0.05 * gross + 0.01 * mass * space.integral(np.abs(stimulant)) / space.volume
    free_energy = energy(density, time)
    return _Observed(
        [np.array(rate), mean, shape, np.array(free_energy)],
        [max(abs(rate), least), spread, float(np.linalg.norm(shape)), mass + abs(free_energy)],
    )


def disagreement(
    coarse: Path, fine: Path, density: Floats, start: float, stops: Sequence[float], energy: FreeEnergy
) -> tuple[float, float]:
    """How far two solutions of the window that begins with `density` differ: in state, and in uptake.

    Errors add up over windows, so a quantity's is measured against its change in this window, or
    else this window's share in time of its size.
    """
    before = _observe(density, start, energy)
    gains = [uptakes(path, start, energy) for path in (coarse, fine)]
    times, rates = np.append(0.0, fine.times), np.append(before.values[0], _rates(fine, start, energy))
    in_state = in_uptake = 0.0
    for stop in stops:
        levels = level_at(coarse, stop), level_at(fine, stop)
        rough = _observe(coarse.densities[levels[0]], start + stop, energy)
        exact = _observe(fine.densities[levels[1]], start + stop, energy)
        share = stop / (start + stop)
        for a, b, origin, size in zip(rough.values, exact.values, before.values, exact.sizes, strict=True):
            scale = max(float(np.linalg.norm(b - origin)), share * size)
            in_state = max(in_state, float(np.linalg.norm(a - b)) / (scale or 1.0))
        gain = gains[1][levels[1]]
        # Two coarse solutions can agree by chance; two quadrature rules on the finer one then do not.
        joined = np.trapezoid(rates[: levels[1] + 2], times[: levels[1] + 2])
        apart = max(abs(gains[0][levels[0]] - gain), 0.0 if energy.transient else abs(joined - gain))
        in_uptake = max(in_uptake, apart / (max(abs(gain), 0.1 * stop * exact.sizes[0]) or 1.0))
    return in_state, in_uptake


def extrapolated_uptakes(coarse: Path, fine: Path, start: float, energy: FreeEnergy) -> Floats:
    """The uptakes of `fine`, less the second-order error that its difference from `coarse` shows."""
    wholes = np.diff(coarse.nodes) * _rates(coarse, start, energy)[:-1]
    halves = np.diff(fine.nodes) * _rates(fine, start, energy)[:-1]
    rough, exact = (np.append(0.0, np.cumsum(gains)) for gains in (wholes, halves))
    excess = np.interp(coarse.nodes, fine.nodes, exact) - rough
    return uptakes(fine, start, energy) + np.interp(fine.times, coarse.nodes, excess) / 3
