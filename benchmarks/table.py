"""A measure's figures, and the table of them."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One figure, with at most one target.

    Attributes:
        detail: What the figure was made from.
        lower_bound: Whether the true figure is only known to be at least this.
        timed_out: Whether the slower side was stopped, so that the figure only reflects the time-out set.
    """

    measure: str
    figure: float | None
    unit: str = "x"
    detail: str = ""
    at_most: float | None = None
    at_least: float | None = None
    lower_bound: bool = False
    timed_out: bool = False

    @property
    def verdict(self) -> str:
        if self.figure is None:
            return "not measured"
        if self.at_most is not None:
            return "met" if self.figure <= self.at_most else "missed"
        if self.at_least is not None:
            short = "undecided" if self.lower_bound or self.timed_out else "missed"
            return "met" if self.figure >= self.at_least else short
        return ""

    def cells(self) -> list[str]:
        figure = "" if self.figure is None else self._shown(self.figure)
        figure = f"{'>= ' * (self.lower_bound or self.timed_out)}{figure}{' (the time-out)' * self.timed_out}"
        bounds = {"<=": self.at_most, ">=": self.at_least}
        target = "".join(
            f"{sign} {self._shown(bound)}" for sign, bound in bounds.items() if bound is not None
        )
        return [self.measure, figure, target, self.verdict]

    def _shown(self, value: float) -> str:
        return f"{value:.{'0f' if value >= 100 else '3g'}} {self.unit}".strip()


def table(rows: Sequence[Row]) -> str:
    """Markdown, aligned for the terminal."""
    lines = [["Measure", "Figure", "Target", "Verdict"], *(row.cells() for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
