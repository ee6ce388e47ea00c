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
    figures = []
    for strip in strips:
        for frame in strip.values:
            finite = np.isfinite(frame)
            values, weights = frame[finite], strip.result.weights[finite]
            if len(values):
                bulk = np.quantile(values, 0.005, weights=weights, method="inverted_cdf")
                figures.append((values.min(), np.average(values, weights=weights), values.max(), bulk))
    lows, means, highs, bulks = np.array(figures or [(0.0,) * 4]).T
    # The mean is the largest frame's, as a field such as the speed may start from nothing.
    return Scale.covering(lows.min(), means.max(), highs.max(), bulks.min())
