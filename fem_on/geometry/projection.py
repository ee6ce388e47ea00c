"""The way between a file's coordinates and metres on a plane."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import InputError


@dataclass(frozen=True)
class Projection:
    """Points are always (east, north), whatever axis order the CRS declares.

    Attributes:
        crs: The file's own coordinate reference system, as text that pyproj reads.
        crs_metres: The system that the domain is in.
        geographic: Whether the file holds longitudes and latitudes.
    """

    crs: str
    crs_metres: str
    geographic: bool

    def to_metres(self, points: Floats) -> Floats:
        return _transform(self.crs, self.crs_metres, points)

    def to_file(self, points: Floats) -> Floats:
        return _transform(self.crs_metres, self.crs, points)


def _transform(source: str, target: str, points: Floats) -> Floats:
    points = np.asarray(points, dtype=float)
    if source == target:
        return points.copy()
    x, y = points.reshape(-1, 2).T
    return np.column_stack(_transformer(source, target).transform(x.tolist(), y.tolist())).reshape(points.shape)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)
