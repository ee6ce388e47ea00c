"""What all our figures share: labels, scales and the way they are saved."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from fem_on.arrays import Floats
from fem_on.output.files import SIGNATURE, replacing

COLOURS = "viridis"
DPI = 130
# A field is drawn on a logarithmic scale once its peak is this many times its mean.
_PEAKED = 20
# That scale stops at this share of the mean, as an emptied region can lie a hundred decades lower.
_EMPTY = 1e-3


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so that the user's own figures and backend are untouched."""
    figure = Figure(figsize=(width, height), dpi=DPI, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def as_png(figure: Figure) -> bytes:
    file = io.BytesIO()
    with matplotlib.rc_context({"agg.path.chunksize": 20_000}):
        figure.savefig(file, format="png", metadata={"Comment": SIGNATURE})
    return file.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG file."""
    with replacing(path) as draft:
        draft.write_bytes(as_png(figure))


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def label(name: str, units: Mapping[str, str], quantity: str | None = None) -> str:
    unit = units.get(quantity or name)
    return literal(name.replace("_", " ") + (f" ({unit})" if unit not in (None, "", "1") else ""))


def frame_map(panel: Axes, points: Floats, units: Mapping[str, str]) -> None:
    """Label the axes of a map, and keep shapes true, also in longitude and latitude."""
    x, y = ("longitude", "latitude") if units.get("coordinates") == "degree" else ("x", "y")
    panel.set(xlabel=label(x, units, "coordinates"), ylabel=label(y, units, "coordinates"))
    panel.set_aspect(_stretch(points, units))


def map_shape(points: Floats, units: Mapping[str, str]) -> float:
    """Height over width for a panel that shows these points."""
    width, height = np.ptp(points, axis=0)
    return float(np.clip(_stretch(points, units) * height / width, 0.2, 2.0))


def _stretch(points: Floats, units: Mapping[str, str]) -> float:
    if units.get("coordinates") != "degree":
        return 1.0
    return float(1 / np.cos(np.radians((points[:, 1].min() + points[:, 1].max()) / 2)))


def moment(time: float, units: Mapping[str, str]) -> str:
    return literal(f"t = {time:.3g} {units.get('time', '')}".strip())


@dataclass(frozen=True)
class Scale:
    """The range of values that the colours, or an axis, span."""

    low: float
    high: float
    logarithmic: bool
    truncated: bool = False

    @classmethod
    def covering(cls, low: float, mean: float, high: float, bulk: float = 0.0) -> "Scale":
        """The scale for a field. `bulk` is a value that it exceeds almost everywhere."""
        if low >= -1e-12 * high and high > _PEAKED * mean > 0:
            floor = max(low, bulk / 2, _EMPTY * mean)
            return cls(floor, high, True, truncated=low < floor)
        if high - low <= 1e-9 * abs(high):  # uniform, but for rounding
            margin = 0.05 * abs(high) or 1.0
            return cls(low - margin, high + margin, False)
        return cls(low, high, False)

    @property
    def norm(self) -> Normalize:
        return (LogNorm if self.logarithmic else Normalize)(self.low, self.high)

    def shades(self, values: Floats) -> Floats:
        """Values as places on the scale, from 0 to 1."""
        return np.ma.filled(self.norm(np.clip(values, self.low, self.high)), 0.0)
