"""A raster whose cells say where the habitat is."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fem_on.arrays import Flags
from fem_on.errors import InputError
from fem_on.geometry.readers.gdal import open_raster
from fem_on.geometry.readers.layers import Layer

_MOST_CELLS = 10**9


def read(path: Path, layer: str | None, plain: bool, warnings: list[str]) -> Layer:
    """The outlines of the cells that are habitat. A `plain` picture, with no place, is measured in cells."""
    from rasterio.features import shapes

    with open_raster(path, layer) as (file, crs):
        bands = [str(n) for n, use in enumerate(file.colorinterp, 1) if use.name != "alpha"]
        if len(bands) != 1 and layer not in bands:
            raise InputError(
                f"It has {len(bands)} bands, as a colour picture does, and a mask has one. "
                'Name the band, as in layer = "1".'
            )
        if file.width * file.height > _MOST_CELLS:
            raise InputError(f"It has {file.width:,} by {file.height:,} cells. Crop or coarsen the mask.")
        if file.transform.is_identity and not plain:
            raise InputError(
                "It does not say where it lies. Put its world file beside it, or export a GeoTIFF; "
                'or set crs to "none" to measure it in cells.'
            )
        a, b, east, d, e, north = (
            (1, 0, 0, 0, -1, file.height) if file.transform.is_identity else file.transform[:6]
        )
        values = np.ma.masked_invalid(file.read(int(layer if layer in bands else bands[0]), masked=True))
    notes: list[str] = []
    inside = _habitat(values, notes, warnings)
    pieces = [shapely.geometry.shape(piece) for piece, _ in shapes(inside.view(np.uint8), mask=inside)]
    # No edge may be so long that it could be taken for a jump across the 180th meridian.
    pieces = shapely.segmentize(pieces, max(values.shape[1] / 4, 1))
    placed = shapely.transform(pieces, lambda cells: cells @ [[a, d], [b, e]] + [east, north])
    return Layer(path.stem, placed, {}, crs, notes=notes)


def _habitat(values: Any, notes: list[str], warnings: list[str]) -> Flags:
    levels = np.unique(values.compressed())
    marks = levels[levels != 0] if len(levels) > 1 else levels
    if not len(marks):
        raise InputError("Every cell of the mask is no-data. Give the cells of the habitat the value 1.")
    if len(marks) == 2 and 1 in marks:  # the other is a second class, or an undeclared no-data value
        marks = marks[marks == 1]
    inside = np.isin(values.data, marks) & ~np.ma.getmaskarray(values)
    held = f"{marks[0]:g}" if len(marks) == 1 else "a value other than 0"
    taken = f"The habitat is the {inside.sum():,} of the mask's {inside.size:,} cells that hold {held}."
    if len(levels) == 1 or levels.tolist() in ([0, 1], [0, 255]):
        notes.append(taken)
    else:
        warnings.append(
            f"{taken} The raster has {len(levels):,} values, from {levels[0]:g} to {levels[-1]:g}. "
            "If other cells are meant, give a mask of 1 for habitat and 0 for the rest."
        )
    return inside
