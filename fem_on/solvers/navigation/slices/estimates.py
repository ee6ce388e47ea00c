"""How far two solutions of a window, on different slices, disagree in what users read off them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_on.arrays import Floats
from fem_on.fem.energy import FreeEnergy
from fem_on.model.accuracy import MAP_ALLOWANCE
from fem_on.solvers.navigation.slices.partition import level_at
from fem_on.solvers.navigation.uptake import taken_on
from fem_on.solvers.navigation.window import Leg, Path, Window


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


def _uptake(path: Path, level: int, start: float, energy: FreeEnergy) -> float:
    """Over the slices before a level, by the midpoint rule."""
    legs = map(Leg, path.nodes[:level], np.diff(path.nodes), path.densities)
    return energy.space.integral(np.sum([taken_on(leg, start, energy) for leg in legs], axis=0))


def disagreement(
    coarse: Path, fine: Path, window: Window, stops: Sequence[float], energy: FreeEnergy
) -> tuple[float, float]:
    """How far two solutions of a window differ at the times `stops`: in the state, and in the uptake.

    Errors add up over windows, so a quantity's is measured against its change in this window, or
    else this window's share in time of its size.
    """
    space, start = energy.space, window.start
    before, mass = _observe(window.density, start, energy), space.integral(window.density)
    in_state = in_uptake = 0.0
    for stop in stops:
        levels = level_at(coarse, stop), level_at(fine, stop)
        densities = coarse.densities[levels[0]], fine.densities[levels[1]]
        rough, exact = (_observe(density, start + stop, energy) for density in densities)
        share = stop / (start + stop)
        for a, b, origin, size in zip(rough.values, exact.values, before.values, exact.sizes, strict=True):
            scale = max(float(np.linalg.norm(b - origin)), share * size)
            in_state = max(in_state, float(np.linalg.norm(a - b)) / (scale or 1.0))
        in_map = space.integral(np.abs(densities[0] - densities[1])) / mass
        in_state = max(in_state, in_map / MAP_ALLOWANCE)

        gain = _uptake(fine, levels[1], start, energy)
        apart = abs(_uptake(coarse, levels[0], start, energy) - gain)
        if not energy.transient:
            # Two coarse solutions can agree by chance; two quadrature rules on the finer one then do not.
            rates = space.add(fine.densities[: levels[1] + 1] @ (energy.stimulant(start) * space.mass))
            joined = np.trapezoid([before.values[0], *rates], [0.0, *fine.times[: levels[1] + 1]])
            apart = max(apart, abs(joined - gain))
        in_uptake = max(in_uptake, apart / (max(abs(gain), 0.1 * stop * exact.sizes[0]) or 1.0))
    return in_state, in_uptake
