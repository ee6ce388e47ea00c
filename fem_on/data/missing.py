"""Numbers that stand for "no measurement": those declared, and those that give themselves away."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fem_on.arrays import Flags, Floats
from fem_on.data.scaling import Scaling

# No measurement is this large. The fill values in common use start at 1e20.
_HUGE = 1e15
# The digits of the usual fill values: runs of one digit, and the ends of the integer types.
_CUSTOMARY = re.compile(r"99+0*|8888+|7777+|12[78]|255|3276[678]|6553[45]|214748364[678]|429496729[45]")
# How many times the range of the other values a number must stand from them to be doubted. Skewed counts
# can have one value far above the rest, so a lone number with no customary digits needs the larger gap.
# These limits were set by judgement, and are tested on common fill values and on skewed and coded data.
_APART, _FAR_APART = 3, 1000
# Fewer different values than this may be the codes of classes, which can lie at any distance.
_CONTINUOUS = 10


def without_fill(
    stored: Floats,
    name: str,
    key: str,
    options: Mapping[str, Any],
    scaling: Scaling,
    declared: Iterable[float] = (),
) -> Floats:
    """Values as the file `name` stores them, with NaN for each that marks a missing one."""
    given = options.get("nodata", [])
    values = np.where(np.isfinite(stored), stored, np.nan)
    for mark in (*declared, *([] if given == "none" else np.ravel(given))):
        values[_matches(values, mark)] = np.nan
    if given == "none":
        return values
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    marks = _evident(distinct)
    for mark in marks[:3]:
        scaling.warnings.append(
            f"{name} holds {mark:.10g}, far from its other values, which is taken to mark missing data. Set "
            f'{key}.nodata = {mark:.10g} to confirm that, or nodata = "none" if it is a measurement.'
        )
    values[np.isin(values, marks)] = np.nan
    kept = ~np.isin(distinct, marks)
    for value in _doubtful(distinct[kept], counts[kept]):
        scaling.warnings.append(
            f"{name} holds {value:.10g}, far from its other values, which is used as a measurement. If it "
            f'marks missing data, set {key}.nodata = {value:.10g}; if not, nodata = "none".'
        )
    return values


def _matches(values: Floats, mark: float) -> Flags:
    """Allows for single precision, and for a huge mark written with few digits, as -3.4e38 is."""
    tolerance = 0.2 if abs(mark) >= _HUGE else 1e-6 if mark % 1 or abs(mark) > 2**24 else 0
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(values - mark) <= tolerance * abs(mark) if np.isfinite(mark) else values == mark


def _gap(value: float, rest: Floats) -> float:
    """How far a value lies outside the rest, in multiples of their range; 0 if they give no scale."""
    scale = np.ptp(rest) or abs(rest[0]) if len(rest) else 0
    with np.errstate(over="ignore"):
        return max(rest[0] - value, value - rest[-1], 0) / scale if scale else 0


def _evident(distinct: Floats) -> list[float]:
    """Among sorted values, the outermost ones that look like a fill value and stand apart as one does."""
    huge = np.abs(distinct) >= _HUGE
    if huge.sum() <= 3 or np.abs(distinct[~huge]).max(initial=_HUGE) < _HUGE / _FAR_APART:
        marks, distinct = distinct[huge].tolist(), distinct[~huge]
    else:
        marks = []
    ends = np.unique([*distinct[:3], *distinct[-3:]]).tolist()
    digits = {value: f"{abs(value):.{6 if value % 1 else 10}g}".replace(".", "") for value in ends}
    suspects = [value for value in ends if _CUSTOMARY.fullmatch(digits[value])]
    rest = distinct[~np.isin(distinct, suspects)]
    for value in suspects:
        # No real extreme is a customary number of four digits by chance, but one of fewer may be.
        long = abs(value) > 7000 and not value % 1
        alone_below = value < 0 and (rest[:1] >= 0).all() and len(rest) > 0
        if long and value < 0:
            evident = (rest[:1] > value).all()
        else:
            evident = alone_below or (_gap(value, rest) > (0.1 if long else _APART) and abs(value) >= 255)
        marks += [value] if evident else []
    return marks


def _doubtful(distinct: Floats, counts: Any) -> list[float]:
    """The lowest or highest value, if it stands apart from the others as an unusual fill value would."""
    if len(distinct) < 3:
        return []
    found = []
    for value, count, rest in (
        (distinct[0], counts[0], distinct[1:]),
        (distinct[-1], counts[-1], distinct[:-1]),
    ):
        gap, varied = _gap(value, rest), len(rest) >= _CONTINUOUS
        alone_below = value < 0 <= rest[0] and (gap > _APART or (varied and count > 1 and not value % 1))
        customary = bool(_CUSTOMARY.fullmatch(f"{abs(value):g}".replace(".", "")))
        if alone_below or gap > _FAR_APART or (gap > _APART and (customary or (varied and count > 1))):
            found.append(float(value))
    return found
