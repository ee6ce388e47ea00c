"""Where data reaches, and what is done where it does not cover the domain."""

from typing import Protocol

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError

INSIDE, NEAR, BEYOND = range(3)
MOST_SUMMITS = 32
# The largest share of the domain that is filled without being asked.
SMALL_GAP = 0.1


class Source(Protocol):
    """Data that can be looked up at dimensionless points."""

    @property
    def spacing(self) -> float: ...

    @property
    def summits(self) -> Floats:
        """The places of the highest local maxima."""

    @property
    def fingerprint(self) -> str: ...

    def values(self, points: Floats) -> Floats:
        """Interpolated values, and the nearest ones where there is no data."""

    def reach(self, points: Floats) -> Integers:
        """For each point, whether it is INSIDE the data, NEAR enough to be extended to, or BEYOND it."""


def percent(share: float) -> str:
    return (
        f"{100 * share:.3g}%" if share >= 0.01 else f"{100 * share:.2f}%" if share >= 1e-4 else "under 0.01%"
    )


def report_gap(source: str, gap: float, notes: list[str], mend: str, fill: str | float | None = None) -> None:
    """Note how the share `gap` of the domain is filled, or refuse a large gap with no `fill`."""
    missing = f"{source} does not cover {percent(gap)} of the domain"
    if gap > SMALL_GAP and fill is None:
        raise InputError(f"{missing}. {mend}")
    if gap:
        filler = f"{fill:g}" if isinstance(fill, float) else "the nearest data"
        notes.append(f"{missing}, which is filled with {filler}.")
