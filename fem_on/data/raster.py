"""Rasters, interpolated bilinearly between the centres of their cells."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from fem_on.arrays import Flags, Floats, Integers
from fem_on.data.coverage import BEYOND, INSIDE, MOST_SUMMITS, NEAR
from fem_on.data.fingerprint import digest
from fem_on.data.grids import Grid, open_esri, open_geotiff
from fem_on.data.placement import Placement
from fem_on.data.scaling import Scaling
from fem_on.errors import InputError

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_CELLS = 100_000_000


@dataclass(frozen=True, eq=False)
class Pixels:
    """The way between dimensionless points and (column, row), counted from the raster's outer corner.

    Attributes:
        transform: The 2 by 3 matrix that takes (column, row, 1) to the raster's coordinates.
        meridian: The longitude of the raster's middle, if it is in degrees, where they may run past 180.
    """

    placement: Placement
    crs: str | None
    transform: Floats
    meridian: float | None

    def of(self, points: Floats) -> Floats:
        places = self.placement.to_crs(points, self.crs)
        with np.errstate(invalid="ignore"):
            if self.meridian is not None:
                places[:, 0] -= 360 * np.round((places[:, 0] - self.meridian) / 360)
            pixels = (places - self.transform[:, 2]) @ np.linalg.inv(self.transform[:, :2]).T
        return np.clip(np.nan_to_num(pixels, nan=-1e9), -1e9, 1e9)

    def at(self, pixels: Floats) -> Floats:
        return self.placement.from_crs(pixels @ self.transform[:, :2].T + self.transform[:, 2], self.crs)


@dataclass(frozen=True, eq=False)
class Raster:
    """The part of a raster under the domain, from `corner` on; no-data cells hold the nearest value."""

    pixels: Pixels
    corner: Integers
    filled: Floats
    valid: Flags
    spacing: float
    fingerprint: str

    @property
    def summits(self) -> Floats:
        tops = np.flatnonzero(self.valid & (self.filled == ndimage.maximum_filter(self.filled, size=3)))
        tops = tops[np.argsort(-self.filled.ravel()[tops], kind="stable")[:MOST_SUMMITS]]
        points = self.pixels.at(
            np.column_stack(np.unravel_index(tops, self.valid.shape)[::-1]) + self.corner + 0.5
        )
        return points[np.isfinite(points).all(axis=1)]

    def values(self, points: Floats) -> Floats:
        where = np.clip(self._where(points) - 0.5, 0, np.array(self.valid.shape) - 1)
        return ndimage.map_coordinates(self.filled, where.T, order=1, mode="nearest")

    def reach(self, points: Floats) -> Integers:
        where, shape = self._where(points), np.array(self.valid.shape)
        valid = self.valid[tuple(np.clip(where, 0, shape - 1).astype(int).T)]
        outside = np.maximum(-where, where - shape).max(axis=1)
        return np.select([valid & (outside <= 0), valid & (outside <= 0.5)], [INSIDE, NEAR], BEYOND)

    def _where(self, points: Floats) -> Floats:
        return (self.pixels.of(points) - self.corner)[:, ::-1]


def is_raster(path: Path) -> bool:
    head = _head(path)
    return head.startswith(_TIFF_MARKS) or bool(re.search(rb"(?i)ncols\s+[0-9]", head.replace(b"\0", b"")))


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(2000)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_raster(table: Mapping[str, Any], key: str, scaling: Scaling) -> Raster:
    path, placement = Path(table["file"]), scaling.placement
    if scaling.domain.dim != 2:
        raise InputError(f"{key}: a raster needs a 2D domain. In 1D, give a table of x and value.")
    opener = open_geotiff if _head(path).startswith(_TIFF_MARKS) else open_esri
    with opener(path, table.get("band", 1), table.get("nodata")) as grid:
        crs = table.get("crs", grid.crs)
        if crs and placement.projection is None:
            scaling.notes.append(
                f"The domain has no reference system, so it is taken to share that of {path.name}. "
                "If it does not, give domain.crs."
            )
        middle = grid.transform @ [grid.size[0] / 2, grid.size[1] / 2, 1]
        pixels = Pixels(placement, crs, grid.transform, middle[0] if placement.is_geographic(crs) else None)
        low, high = _window(grid, pixels.of(scaling.domain.coarse().points), path)
        values = grid.read(low, high)
    valid = np.isfinite(values)
    if not valid.any():
        raise InputError(
            f"{path} holds only no-data cells where it is nearest the domain. Check its crs and band."
        )
    if "nodata" not in table and (values == -9999).any():
        raise InputError(
            f"{path} holds -9999, which usually marks a missing value. Set {key}.nodata = -9999."
        )
    here = scaling.probes[:1]
    step = 1e-4 * np.sqrt(scaling.domain.area)
    slopes = (pixels.of(here + step * np.eye(2)) - pixels.of(here)) / step
    sides = 1 / np.maximum(np.linalg.norm(slopes, axis=0), 1e-30)
    filled = values
    if not valid.all():
        nearest = ndimage.distance_transform_edt(
            ~valid, sides[::-1], return_distances=False, return_indices=True
        )
        filled = values[tuple(nearest)]
    fingerprint = digest(grid.transform, low, high, filled, np.packbits(valid), crs or "")
    return Raster(pixels, low, filled, valid, float(sides.min()), fingerprint)


def _window(grid: Grid, covered: Floats, path: Path) -> tuple[Integers, Integers]:
    """The first and one past the last (column, row) that the domain needs."""
    size = np.array(grid.size)
    spare = 2 + 0.02 * np.ptp(covered, axis=0)
    low = np.clip(np.floor(covered.min(axis=0) - spare), 0, size - 1).astype(int)
    high = np.clip(np.ceil(covered.max(axis=0) + spare), low + 1, size).astype(int)
    if (count := np.prod(high - low)) > _MOST_CELLS:
        raise InputError(
            f"{path} has {count:,} cells over the domain, above the limit of {_MOST_CELLS:,}. "
            "Resample it to larger cells."
        )
    return low, high
