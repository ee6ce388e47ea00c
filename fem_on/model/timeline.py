"""When a stimulant changes, found by sampling, so that no solver steps over a short pulse."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.model.problem import Field

_TIMES = 2000
_PROBES = 256
# Of the stimulant's whole range.
_CHANGE = 0.25


@dataclass(frozen=True)
class Timeline:
    """A changing stimulant in outline.

    Attributes:
        changes: Increasing times, between which the stimulant changes by only part of its range.
        exposure: The integral over the run of its mean size.
    """

    changes: Floats
    exposure: float

    def between(self, start: float, end: float) -> Floats:
        return self.changes[
            np.searchsorted(self.changes, start, "right") : np.searchsorted(self.changes, end)
        ]


def timeline_of(stimulant: Field, points: Floats, end: float) -> Timeline:
    """Samples the stimulant at some of `points`."""
    probes = points[np.unique(np.linspace(0, len(points) - 1, _PROBES).astype(int))]
    times = (np.arange(_TIMES) + 0.5) * end / _TIMES
    samples = [stimulant(probes, times[0])]
    # Where the stimulant ceases to have a value, the run stops with its results so far, and says why.
    with suppress(InputError):
        for time in times[1:]:
            samples.append(stimulant(probes, time))
    values, times = np.array(samples), times[: len(samples)]
    travelled = np.cumsum(np.abs(np.diff(values, axis=0)).max(axis=1))
    strides = np.floor(travelled / (_CHANGE * np.ptp(values, axis=0).max() + 1e-300))
    return Timeline(times[1:][np.diff(strides, prepend=0) > 0], float(np.abs(values).mean() * end))
