"""When a stimulant or a current changes, found by sampling, so that no solver steps over a short pulse."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fem_on.arrays import GOLDEN, Floats
from fem_on.errors import InputError
from fem_on.geometry import Mesh
from fem_on.model.problem import Field, Problem

# The times and the evenly spread probes. They are limited by cost: together they are half a million values.
_TIMES = 2000
_SPREAD = 256
# More probes go where a first look, at this many places and times, finds the field largest or most changed.
_PLACES, _GLANCES, _AIMED = 20_000, 5, 16
# Of the field's whole range. A pulse of full height is then cut into eight parts.
_CHANGE = 0.25
# The tails of a Gaussian pulse, beyond its first and last knot, then hold a quarter of a per cent of it.
_KNOTS_A_CHANGE = 25
# The largest jumps are placed to a billionth of the run, for at most as many samples again.
_MOST_JUMPS, _BISECTIONS = 100, 20


@dataclass(frozen=True)
class Timeline:
    """A summary of a field that changes.

    Attributes:
        changes: Increasing times, between which the field changes by only part of its range.
        knots: The same for a far smaller part.
        exposure: The integral over the run of its mean size.
    """

    changes: Floats
    knots: Floats
    exposure: float

    def between(self, start: float, end: float) -> Floats:
        return _inside(self.changes, start, end)

    def quadrature(self, start: float, end: float) -> tuple[Floats, Floats]:
        """The times and weights for the field's mean over an interval: the midpoint rule on its knots."""
        cuts = np.array([start, *_inside(self.knots, start, end), end])
        return (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts) / (end - start) if end > start else np.ones(1)


def _inside(times: Floats, start: float, end: float) -> Floats:
    return times[np.searchsorted(times, start, "right") : np.searchsorted(times, end)]


_known: dict[int, dict[float, Timeline]] = {}


def timeline_for(problem: Problem, *components: Field) -> Timeline | None:
    """The timeline of the problem's stimulant, or of its current; None if that is steady or absent.

    It does not depend on the mesh, so it is computed once for a run and all its trial meshes.
    """
    if not any(field.transient for field in components):
        return None
    key, end = id(components[0]), problem.schedule.end
    if key not in _known:
        _known[key] = {}
        weakref.finalize(components[0], _known.pop, key)
    if end not in _known[key]:

        def sample(points: Floats, time: float) -> Floats:
            return np.column_stack([field(points, time) for field in components])

        centres = [centre for field in components for centre, _ in field.features[:_SPREAD]]
        probes = _probes(sample, problem.domain.coarse(), end)
        _known[key][end] = timeline_of(sample, np.vstack([probes, *centres]), end)
    return _known[key][end]


def timeline_of(sample: Callable[[Floats, float], Floats], probes: Floats, end: float) -> Timeline:
    times = (np.arange(_TIMES) + 0.5) * end / _TIMES
    values = _until_undefined(sample, probes, times)
    exposure = float(np.abs(values[:, :_SPREAD]).mean() * end)
    values, times = values.reshape(len(values), -1), times[: len(values)]
    strides = np.abs(np.diff(values, axis=0)).max(axis=1) / (_CHANGE * np.ptp(values, axis=0).max() + 1e-300)
    changes, jumps = times[1:].copy(), np.flatnonzero(strides >= 1)
    for k in jumps[np.argsort(-strides[jumps])[:_MOST_JUMPS]]:
        changes[k] = _before_jump(
            lambda time: sample(probes, time).ravel(), times[k : k + 2], values[k : k + 2]
        )
    travelled = np.cumsum(strides)
    coarse, fine = (np.diff(np.floor(travelled * parts), prepend=0) > 0 for parts in (1, _KNOTS_A_CHANGE))
    return Timeline(changes[coarse], changes[fine], exposure)


def _before_jump(sample: Callable[[float], Floats], times: Floats, values: Floats) -> float:
    """The last time at which the field is nearer the first of two values. A step can end there cleanly."""
    low, high = times
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        from_first, from_second = np.abs(sample(middle) - values).max(axis=1)
        low, high = (middle, high) if from_first <= from_second else (low, middle)
    return low


def _probes(sample: Callable[[Floats, float], Floats], mesh: Mesh, end: float) -> Floats:
    """Points spread over the domain, and points on spots that are too narrow for those to meet."""
    random = np.random.default_rng(0)
    cells = random.choice(len(mesh.cells), _PLACES, p=mesh.volumes / mesh.volumes.sum())
    places = np.einsum(
        "pc,pcx->px", random.dirichlet(np.ones(mesh.dim + 1), _PLACES), mesh.points[mesh.cells[cells]]
    )
    # Unevenly, so as not to meet a cycle at one phase only.
    values = _until_undefined(sample, places, np.sort(np.arange(_GLANCES) * GOLDEN % 1) * end)
    largest, changed = (np.argsort(-size.max(axis=1)) for size in (np.abs(values).max(0), np.ptp(values, 0)))
    return places[np.r_[:_SPREAD, largest[:_AIMED], changed[:_AIMED]]]


def _until_undefined(sample: Callable[[Floats, float], Floats], points: Floats, times: Floats) -> Floats:
    """Where a field ceases to have a value, the run stops with its results so far, and says why."""
    samples = [sample(points, times[0])]
    with suppress(InputError):
        for time in times[1:]:
            samples.append(sample(points, time))
    return np.array(samples)
