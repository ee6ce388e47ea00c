"""The cheapest settings that truly reach an error."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Found[T]:
    """A setting that reached the target or, failing that, the last one tried."""

    setting: T
    reached: bool


def relative_error(uptakes: Sequence[float], reference: Sequence[float]) -> float:
    """The worst over several times, at all of which errors rarely cancel."""
    return max(abs(value / exact - 1) for value, exact in zip(uptakes, reference, strict=True))


def first_to_meet[T](
    settings: Iterable[T], error: Callable[[T], float | None], target: float, confirmations: int
) -> Found[T]:
    """The first of ever finer `settings` that meets `target`, as do the next `confirmations`.

    An error of None means that the setting ran out of time, which ends the search and refutes nothing.
    """
    passed: list[T] = []
    for setting in settings:
        if (found := error(setting)) is None:
            break
        passed = [*passed, setting] if found <= target else []
        if len(passed) > confirmations:
            break
    return Found(passed[0], True) if passed else Found(setting, False)
