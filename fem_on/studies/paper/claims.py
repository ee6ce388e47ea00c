"""A claim of the paper beside what was measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fem_on.errors import SolveError
from fem_on.studies.efficiency import Levels, error_of
from fem_on.studies.runs import Run


@dataclass(frozen=True)
class Claim:
    """`holds` is "yes", "partly", "no", or "unresolved" where the error or the range leaves it open."""

    figure: str
    claim: str
    reading: str
    measured: str
    holds: str


@dataclass(frozen=True)
class Measured:
    value: float
    error: float

    @classmethod
    def at(cls, levels: Levels, column: str, share: float = 1.0) -> "Measured":
        values = [outcome.at(column, share) for outcome in levels]
        return cls(values[0], error_of(values))

    def __str__(self) -> str:
        """Rounded to the first digit of the error, which is rounded up."""
        if not self.error > 0:
            return f"{self.value:.3g}"
        digits = min(max(0, -math.floor(math.log10(self.error))), 7)
        return f"{self.value:.{digits}f} ± {math.ceil(self.error * 10**digits) / 10**digits:.{digits}f}"

    def exceeds(self, other: "Measured | float") -> str:
        other = other if isinstance(other, Measured) else Measured(other, 0.0)
        if not abs(self.value - other.value) > self.error + other.error:
            return "unresolved"
        return verdict(self.value > other.value)


def verdict(holds: object) -> str:
    return "yes" if holds else "no"


def every(verdicts: Sequence[str]) -> str:
    return next(
        (word for word in ("no", "unresolved") if word in verdicts), "yes" if verdicts else "unresolved"
    )


def require_finished(runs: Sequence[Run], levels: Sequence[Levels]) -> None:
    for run, outcomes in zip(runs, levels, strict=True):
        for outcome in outcomes:
            if outcome.failure:
                raise SolveError(f"The run of {run.case} failed. {outcome.failure}")
