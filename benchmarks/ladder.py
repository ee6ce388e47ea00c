"""The cheapest settings that truly reach an error."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Found[T]:
    """A rung that reached the target or, failing that, the last one tried."""

    rung: T
    reached: bool


def relative_error(uptakes: Sequence[float], reference: Sequence[float]) -> float:
    """The worst over several times, at all of which errors rarely cancel."""
    return max(abs(value / exact - 1) for value, exact in zip(uptakes, reference, strict=True))


def climb[T](
    rungs: Iterable[T], error: Callable[[T], float | None], target: float, confirmations: int
) -> Found[T]:
    """The first of ever finer `rungs` that meets `target`, as do the next `confirmations`.

    An error of None means that the rung ran out of time, which ends the climb and refutes nothing.
    """
    passed: list[T] = []
    for rung in rungs:
        if (found := error(rung)) is None:
            break
        passed = [*passed, rung] if found <= target else []
        if len(passed) > confirmations:
            break
    return Found(passed[0], True) if passed else Found(rung, False)
