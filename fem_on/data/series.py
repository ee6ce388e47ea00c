"""Data at several times: which of them a run needs, and interpolation between them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_on import limits
from fem_on.arrays import Floats, Integers
from fem_on.data.dates import described
from fem_on.data.fingerprint import digest
from fem_on.data.sampling import PointCache
from fem_on.data.scaling import Scaling
from fem_on.errors import InputError

# Times stored in single precision are right to about this share.
_ROUND_OFF = 1e-6


@dataclass(frozen=True, eq=False)
class Series:
    """Linear interpolation in the user's time between snapshots, each a function of points.

    Attributes:
        times: Increasing, and spanning the run unless the case holds the first and last snapshots.
        order: The snapshot at each time, of which repeated data has fewer than times.
    """

    times: Floats
    order: Integers
    snapshots: Mapping[int, Callable[[Floats], Floats]]
    fingerprints: Mapping[int, str]
    _cache: PointCache = field(default_factory=PointCache)

    def __call__(self, points: Floats, time: float) -> Floats:
        position = float(np.interp(time, self.times, np.arange(len(self.times))))
        before, share = int(position), position % 1
        values = (1 - share) * self._snapshot(before, points)
        return values + share * self._snapshot(before + 1, points) if share else values

    def _snapshot(self, knot: int, points: Floats) -> Floats:
        index = int(self.order[knot])
        return self._cache.get(index, self.snapshots[index], points)

    def fingerprint(self, until: float) -> str:
        """Of all that the values up to this time depend on, and of nothing later."""
        count = _spanning(self.times, 0.0, until).stop
        times = " ".join(f"{time:.9e}" for time in self.times[:count])
        return digest(times, *(self.fingerprints[index] for index in self.order[:count]))


def needed(
    times: Floats,
    first: float,
    last: float,
    name: str,
    key: str,
    options: Mapping[str, Any],
    scaling: Scaling,
) -> tuple[Floats, Integers]:
    """The times that span `first` to `last`, and the index in `times` of the snapshot at each."""
    order = np.argsort(times, kind="stable")
    times, beyond = times[order], options.get("beyond", "refuse")
    for twice in times[1:][np.diff(times) == 0]:
        raise InputError(f"{name} has two sets of values at {described(twice, scaling)}. Keep one.")
    span = f"{name} runs from {described(times[0], scaling)} to {described(times[-1], scaling)}"
    slack = _ROUND_OFF * max(abs(last), abs(first))
    early, late = first < times[0] - slack, last > times[-1] + slack
    if beyond == "repeat":
        times, order = _repeated(times, order, first, last, _period(times, key, options, scaling), key)
    elif (early or late) and beyond == "refuse":
        ahead = not early and first < last and scaling.end <= times[-1] + slack
        raise InputError(
            f"{span}, but is needed at {described(first if early else last, scaling)}"
            + (", as searchers plan to the end of the last window" if ahead else "")
            + f'. Set {key}.beyond to "hold" or "repeat", or change the times of the run.'
        )
    elif last < times[0] or first > times[-1]:
        scaling.warnings.append(
            f"{span}, which the run never meets, so one set of values is held throughout."
        )
    elif early or late:
        scaling.notes.append(f"{span}. Outside those times its nearest values are held.")
    kept = _spanning(times, first, last)
    return times[kept], order[kept]


def _spanning(times: Floats, first: float, last: float) -> slice:
    slack = _ROUND_OFF * max(abs(last), abs(first))
    start = max(int(np.searchsorted(times, first, "right")) - 1, 0)
    return slice(start, max(int(np.searchsorted(times, last - slack)), start) + 1)


def _period(times: Floats, key: str, options: Mapping[str, Any], scaling: Scaling) -> float:
    if "period" in options:
        return scaling.duration(options["period"], f"{key}.period") * scaling.time
    steps = np.diff(times)
    if np.ptp(steps) > 1e-3 * steps.mean():
        raise InputError(
            f'The times of {key} are unevenly spaced. To repeat them, set {key}.period, such as "1 year".'
        )
    period = float(len(times) * steps.mean())
    scaling.notes.append(
        f"{key} repeats with a period of {scaling.with_unit(period)}, one step longer than its "
        f"times span. For another, set {key}.period."
    )
    return period


def _repeated(
    times: Floats, order: Integers, first: float, last: float, period: float, key: str
) -> tuple[Floats, Integers]:
    if times[-1] - times[0] > period * (1 + _ROUND_OFF):
        raise InputError(f"{key}.period is shorter than the time that the data spans. Lengthen it.")
    if times[-1] - times[0] > period * (1 - _ROUND_OFF):  # the last snapshot opens the next cycle
        times, order = times[:-1], order[:-1]
    low, high = np.floor((np.array([first, last]) - times[0]) / period)
    if (high - low + 2) * len(times) > limits.WINDOWS:
        raise InputError(
            f"{key} would repeat {high - low:.3g} times. Lengthen its period, or shorten the run."
        )
    cycles = np.arange(low, high + 2)
    return (times + period * cycles[:, None]).ravel(), np.tile(order, len(cycles))
