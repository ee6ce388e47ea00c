"""Readers of GeoTIFF and ESRI ASCII rasters."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.text import read_text
from fem_on.wording import shown

_HEADINGS = ("ncols", "nrows", "xllcorner", "xllcenter", "yllcorner", "yllcenter", "cellsize", "dx", "dy")


@dataclass(frozen=True)
class Grid:
    """One band of an open raster.

    Attributes:
        size: The numbers of columns and rows.
        transform: The 2 by 3 matrix that takes (column, row, 1) to coordinates.
        read: Gives the cells from one (column, row) up to another, with NaN for no data.
    """

    size: tuple[int, int]
    transform: Floats
    crs: str | None
    read: Callable[[Integers, Integers], Floats]


@contextmanager
def open_geotiff(path: Path, band: int, nodata: float | None) -> Iterator[Grid]:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            f'Reading {path.name} needs rasterio. Install it with: pip install ".[gis]" in the fem_on folder.'
        ) from None

    def read(low: Integers, high: Integers) -> Floats:
        raw = file.read(band, window=((low[1], high[1]), (low[0], high[0])), masked=True)
        values = raw.astype(float).filled(np.nan)
        if nodata is not None:
            values[raw.data == nodata] = np.nan
        return values * file.scales[band - 1] + file.offsets[band - 1]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # Other drivers can follow a file's links to the network.
            file = rasterio.open(path, driver="GTiff")
        with file:
            if band > file.count:
                raise InputError(f"{path} has no band {band}: its last is {file.count}.")
            if "complex" in file.dtypes[band - 1]:
                raise InputError(f"{path} holds complex numbers. Export a real band.")
            if file.transform.is_identity or file.transform.is_degenerate:
                raise InputError(f"{path} does not say where it lies. Export it as a georeferenced GeoTIFF.")
            transform = np.reshape(file.transform[:6], (2, 3))
            yield Grid((file.width, file.height), transform, file.crs.to_wkt() if file.crs else None, read)
    except rasterio.errors.RasterioError:
        raise InputError(f"{path} is damaged or cut short, and cannot be read as a GeoTIFF.") from None


@contextmanager
def open_esri(path: Path, band: int, nodata: float | None) -> Iterator[Grid]:
    if band > 1:
        raise InputError(f"{path} has no band {band}: an ESRI ASCII grid has one.")
    lines = read_text(path, strict=False).replace("\u2212", "-").split("\n")
    header, start = _esri_header(lines, path)
    columns, rows = int(header["ncols"]), int(header["nrows"])
    body = [_numbers(line, number, path) for number, line in enumerate(lines[start:], start + 1)]
    values = np.concatenate([[], *body])
    if len(values) != columns * rows:
        raise InputError(
            f"{path} holds {len(values):,} values, but its header promises {rows} rows of {columns}."
        )
    # The format's own default marks missing cells with -9999.
    for mark in (header.get("nodata_value", -9999.0), nodata):
        if mark is not None:
            values[np.isclose(values, mark, rtol=1e-6 if abs(mark) > 1e30 else 0, atol=0)] = np.nan
    values = values.reshape(rows, columns)
    dx, dy = header["dx"], header["dy"]
    west = header["xllcorner"] if "xllcorner" in header else header["xllcenter"] - dx / 2
    south = header["yllcorner"] if "yllcorner" in header else header["yllcenter"] - dy / 2
    transform = np.array([[dx, 0, west], [0, -dy, south + rows * dy]])
    sidecars = filter(Path.is_file, (path.with_suffix(".prj"), path.with_suffix(".PRJ")))
    crs = next((read_text(sidecar, strict=False).strip() for sidecar in sidecars), None) or None
    yield Grid(
        (columns, rows), transform, crs, lambda low, high: values[low[1] : high[1], low[0] : high[0]].copy()
    )


def _esri_header(lines: list[str], path: Path) -> tuple[dict[str, float], int]:
    """The header's numbers, and the index of the first line below it."""
    header: dict[str, float] = {}
    start = 0
    for number, line in enumerate(lines[:100], 1):
        name, *rest = line.lower().replace("centre", "center").split(maxsplit=1) or [""]
        if name in (*_HEADINGS, "nodata_value"):
            found = _numbers("".join(rest), number, path)
            if len(found) != 1 or name in header or (name in _HEADINGS and not np.isfinite(found[0])):
                raise InputError(f"{path}, line {number}: {name} must be given once, with one number.")
            header[name], start = float(found[0]), number
    if "cellsize" in header:
        header["dx"] = header["dy"] = header["cellsize"]
    for name in ("ncols", "nrows", "dx", "dy"):
        if header.get(name, 0) <= 0 or (name[0] == "n" and header[name] % 1):
            raise InputError(f"{path}: the header needs a positive {name if name[0] == 'n' else 'cellsize'}.")
    for axis in "xy":
        if f"{axis}llcorner" not in header and f"{axis}llcenter" not in header:
            raise InputError(f"{path}: the header needs {axis}llcorner or {axis}llcenter.")
    return header, start


def _numbers(line: str, number: int, path: Path) -> Floats:
    # Values are separated by spaces and never grouped, so a comma can only be a decimal one.
    cells = line.partition("#")[0].replace(",", ".").split()
    try:
        return np.array(cells, float)
    except ValueError as error:
        bad = str(error).partition(": ")[2].strip("'")
        raise InputError(f"{path}, line {number}: {shown(bad)} is not a number.") from None
