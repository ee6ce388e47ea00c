"""Numbers that stand for "no measurement": those declared, and those that give themselves away."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fem_on.arrays import Flags, Floats, Integers
from fem_on.data.scaling import Scaling

# No measurement is this large. The fill values in common use start at 1e20.
_HUGE = 1e15
# The digits of the usual fill values: runs of one digit, and the ends of the integer types.
_CUSTOMARY = re.compile(r"99|999+0*|8888+|7777+|12[78]|25[45]|3276\d|6553\d|214748364\d|429496729\d")
# The limits below were set by judgement, and are tested on common fill values and on skewed and coded data.
# Gaps from the other values, in multiples of their range. Skewed counts can have one value far above the
# rest, so a number that may be such a tail needs the largest.
_CLEAR, _APART, _FAR, _FAR_IN_A_TAIL = 1, 3, 10, 1000
# Fewer different values than this may be the codes of classes, which can lie at any distance.
_CONTINUOUS = 10
# How many different fill values are looked for at each end. Some satellite products have seven.
_MOST_MARKS = 8
# Of a large raster's other values, this many say as much as all.
_SAMPLE = 1000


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
    marks = [*declared, *([] if given == "none" else np.ravel(given))]
    values = np.where(np.isfinite(stored), stored, np.nan)
    for mark in marks:
        values[_matches(values, mark, 1e-6 if mark % 1 or abs(mark) > 2**24 else 0)] = np.nan
    suspects = _suspects(*np.unique(values[~np.isnan(values)], return_counts=True))
    # A mark is often declared with fewer digits than it is stored with.
    rounded = [value for value in suspects if any(_matches(value, mark, 1e-3) for mark in marks)]
    unknown = [] if given == "none" else [value for value in suspects if value not in rounded]
    evident = [value for value in unknown if suspects[value]]
    values[np.isin(values, rounded + evident)] = np.nan
    for found, text in (
        (evident, 'taken to mark missing data. Set {} to confirm that, or nodata = "none" to use it.'),
        (
            [value for value in unknown if not suspects[value]],
            'used as a measurement. If it marks missing data, set {}; if not, nodata = "none".',
        ),
    ):
        if found:
            numbers = ", ".join(f"{value:.10g}" for value in found[:_MOST_MARKS])
            setting = f"{key}.nodata = " + (f"[{numbers}]" if len(found) > 1 else numbers)
            scaling.warnings.append(
                f"{name} holds {numbers}, unlike its other values, which is {text.format(setting)}"
            )
    return values


def _matches(values: Floats | float, mark: float, tolerance: float) -> Flags:
    """A huge mark may be written with a digit or two, as -3.4e38 is."""
    with np.errstate(over="ignore", invalid="ignore"):
        reach = (0.2 if abs(mark) >= _HUGE else tolerance) * abs(mark)
        return np.isfinite(mark) & (np.abs(values - mark) <= reach)


def _is_customary(value: float) -> bool:
    """A scale may have moved the decimal point, but 1.28 and 0.99 are just numbers."""
    digits = f"{abs(value):.{6 if value % 1 else 10}g}".replace(".", "")
    return bool(_CUSTOMARY.fullmatch(digits)) and abs(value) > 3 and (digits[0] > "2" or not value % 1)


def _suspects(distinct: Floats, counts: Integers) -> dict[float, bool]:
    """Of sorted values, those that may be fill values, each with whether it evidently is one."""
    huge, found = np.abs(distinct) >= _HUGE, {}
    if huge.sum() <= 3 or np.abs(distinct[~huge]).max(initial=_HUGE) < _HUGE / _FAR_IN_A_TAIL:
        found, distinct, counts = dict.fromkeys(distinct[huge].tolist(), True), distinct[~huge], counts[~huge]
    if not len(distinct):
        return found
    if len(distinct) > _SAMPLE:
        inner = np.linspace(_MOST_MARKS, len(distinct) - _MOST_MARKS - 1, _SAMPLE, dtype=int)
        kept = np.union1d(inner, np.r_[:_MOST_MARKS, inner[-1] : len(distinct), counts.argmax()])
        distinct, counts = distinct[kept], counts[kept]
    real = np.zeros(len(distinct), bool)
    real[_MOST_MARKS:-_MOST_MARKS] = True
    plain = distinct[real | [not _is_customary(value) for value in distinct.tolist()]]
    middle = min(plain[(len(plain) - 1) // 2 : len(plain) // 2 + 1], key=abs, default=0.0)

    def verdict(index: int) -> bool | None:
        value, others = distinct[index], real & (distinct != distinct[index])
        only_negative = value < 0 and not ((plain < 0) & (plain != value)).any()
        return _verdict(value, counts[index], distinct[others], counts[others], only_negative)

    # The measurements are gathered from the middle outwards, so that no fill value can hide another.
    for index in sorted(np.flatnonzero(~real).tolist(), key=lambda index: abs(distinct[index] - middle)):
        real[index] = verdict(index) is None
    judged = np.union1d(np.flatnonzero(~real), counts.argmax()).tolist()
    verdicts = {float(distinct[index]): verdict(index) for index in judged}
    return found | {value: evident for value, evident in verdicts.items() if evident is not None}


@np.errstate(over="ignore")
def _verdict(value: float, count: int, rest: Floats, counts: Integers, only_negative: bool) -> bool | None:
    """True for an evident fill value, False for a doubtful one, and None for a measurement like the rest."""
    customary, whole = _is_customary(value), not value % 1
    # No real extreme is a customary number of four digits by chance, but one of fewer may be.
    long = customary and whole and abs(value) > 7000
    if long and value < rest[:1].min(initial=0):
        return True
    if not rest.any():
        return True if value < -9 and customary and len(rest) else None
    low, high, varied = rest[0], rest[-1], len(rest) >= _CONTINUOUS
    gap = max(low - value, value - high) / (high - low if varied else max(high - low, -low, high))
    # Land or cloud piles many cells on one value.
    piled = varied and count >= max(5, 3 * np.median(counts))
    skewed = np.median(rest) - low < (high - low) / 4 and value > 0 and count == 1
    if customary:
        stands = gap > (0.1 if long else _CLEAR if piled else _APART) and (long or not skewed)
        if (only_negative and value < -9) or (stands and not -9 < value < 254):
            return True
        if gap > _CLEAR or (long and varied and count > 3 * counts.max()):
            return False
    if only_negative and whole and len(rest) > 2 and (count > 1 or gap > _CLEAR or (rest % 1).any()):
        return False
    # A real extreme is a fraction, or the largest of skewed counts.
    tail = value > 0 and (not whole or (skewed and not (rest % 1).any()))
    far = gap > (_APART if only_negative else _FAR if varied and not tail else _FAR_IN_A_TAIL)
    repeated = varied and count > 1 and gap > (_CLEAR if piled and value else _APART)
    return False if repeated or (far and not 0 < value < 100) else None
