"""The frames of one result that a picture shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem_on.arrays import Floats
from fem_on.output import Result
from fem_on.plotting.style import Scale


@dataclass(frozen=True, eq=False)
class Strip:
    """One field of a result at several times; `values` is shaped (times, vertices)."""

    name: str
    result: Result
    times: Floats
    values: Floats

    @classmethod
    def nearest(cls, name: str, result: Result, field: str, times: Floats) -> "Strip":
        """The saved frames nearest to `times`. Blending frames would smear a moving cluster."""
        frames = [int(np.argmin(np.abs(result.times - time))) for time in times]
        fields = (result.field(field, frame) for frame in frames)
        values = [np.linalg.norm(array, axis=1) if array.ndim == 2 else array for array in fields]
        return cls(name, result, result.times[frames], np.array(values))

    @property
    def units(self) -> Mapping[str, str]:
        return units_of(self.result)


def units_of(result: Result) -> Mapping[str, str]:
    return result.summary.get("units") or {}


def common_scale(strips: Sequence[Strip]) -> Scale:
    lows, means, highs = [], [], []
    for strip in strips:
        finite = np.isfinite(strip.values)
        if finite.any():
            weights = np.broadcast_to(strip.result.weights, finite.shape)
            lows.append(strip.values[finite].min())
            means.append(np.average(strip.values[finite], weights=weights[finite]))
            highs.append(strip.values[finite].max())
    return Scale.covering(min(lows, default=0.0), min(means, default=0.0), max(highs, default=0.0))
