"""A field from measurements: choose the reader, and account for what the data does not cover."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.data.coverage import BEYOND, NEAR, Source, percent, report_gap
from fem_on.data.raster import is_raster, read_raster
from fem_on.data.sampling import Features, quadrature
from fem_on.data.saved_run import read_frame
from fem_on.data.scaling import Scaling
from fem_on.data.scattered import on_mesh, read_scattered
from fem_on.errors import InputError
from fem_on.text import require_file
from fem_on.wording import place

_KEYS = {
    "a table": {"file", "columns", "decimal", "nodata", "crs", "fill"},
    "a raster": {"file", "band", "nodata", "crs", "fill"},
    "an earlier run": {"run", "field", "time", "fill"},
    "a field of the domain's mesh": {"field"},
}
_NOT_DATA = (
    ".xlsx",
    ".xls",
    ".ods",
    ".nc",
    ".shp",
    ".gpkg",
    ".geojson",
    ".json",
    ".vrt",
    ".zip",
    ".gz",
    ".png",
)
# A peak narrower than this share of the domain's size could be missed by sampling.
_NARROW = 0.02


@dataclass(frozen=True, eq=False)
class Data:
    """Measurements as a function of dimensionless points."""

    source: Source
    fill: str | float | None
    weight: float
    features: Features

    def __call__(self, points: Floats, time: float) -> Floats:
        values = self.source.values(points)
        if isinstance(self.fill, float):
            values[self.source.reach(points) == BEYOND] = self.fill
        return self.weight * values


def read_data(table: Mapping[str, Any], key: str, scaling: Scaling, unit: Any) -> Data:
    """The data named in `table`, for a field whose values are in `unit` if the case has units."""
    kind = _kind(table, key)
    for name in sorted(set(table) - _KEYS[kind] - {"weight"}):
        raise InputError(f"{key}.{name} does not apply to {kind}. Remove it.")
    source: Source
    if kind == "a table":
        source = read_scattered(table, key, scaling)
    elif kind == "a raster":
        source = read_raster(table, key, scaling)
    elif kind == "an earlier run":
        source = read_frame(table, key, scaling, unit)
    else:
        source = on_mesh(*scaling.domain.field(table["field"]))
    if "file" in table or "run" in table:
        _check_cover(source, table, key, scaling)
    return Data(source, table.get("fill"), table.get("weight", 1.0), _narrow_peaks(source, scaling))


def _kind(table: Mapping[str, Any], key: str) -> str:
    if "file" not in table:
        return "an earlier run" if "run" in table else "a field of the domain's mesh"
    path = Path(table["file"])
    if path.suffix.lower() in (".pvd", ".vtu") or (path.is_dir() and (path / "fields.pvd").exists()):
        raise InputError(f"{key}: for a frame of an earlier run, give its folder as run, not file.")
    require_file(path)
    if path.suffix.lower() in _NOT_DATA:
        raise InputError(f"{key} cannot read {path.name}. Export it as CSV, GeoTIFF or an ESRI ASCII grid.")
    return "a raster" if is_raster(path) else "a table"


def _check_cover(source: Source, table: Mapping[str, Any], key: str, scaling: Scaling) -> None:
    points, weights = quadrature(scaling.domain)
    reach = source.reach(points)
    near, gap = (float(weights[reach == level].sum() / weights.sum()) for level in (NEAR, BEYOND))
    name = f"{key} ({Path(table.get('file') or table['run']).name})"
    if (reach == BEYOND).all():
        ends = scaling.placement.to_file(scaling.domain.bounds)
        raise InputError(
            f"{name} covers none of the domain, which runs from {place(ends[0])} to {place(ends[1])} in its "
            "own coordinates. Check the data's coordinates, their order and their crs."
        )
    mend = f'Set {key}.fill to "nearest" or to a number, or check the coordinates.'
    report_gap(name, gap, scaling.notes, mend, table.get("fill"))
    if near >= 0.001:
        scaling.notes.append(
            f"{name} is extended over {percent(near)} of the domain, "
            "which lies just beyond it or in blanks within it."
        )


def _narrow_peaks(source: Source, scaling: Scaling) -> Features:
    """The summits that fall to half their height within a short distance, with that distance."""
    domain = scaling.domain
    summits = source.summits[domain.contains(source.summits)] if len(source.summits) else source.summits
    if not len(summits):
        return ()
    base = np.median(source.values(scaling.probes))
    heights = source.values(summits) - base
    tall = heights > 0.1 * abs(heights.max())
    summits, heights = summits[tall], heights[tall]
    directions = np.concatenate([np.eye(domain.dim), -np.eye(domain.dim)])
    widths = np.zeros(len(summits))
    radius = _NARROW * domain.area ** (1 / domain.dim)
    while len(summits) and radius > source.spacing / 2:
        ring = source.values((summits[:, None] + radius * directions).reshape(-1, domain.dim))
        widths[ring.reshape(len(summits), -1).min(axis=1) - base < heights / 2] = radius
        radius /= np.sqrt(2)
    return tuple(
        (tuple(at.tolist()), float(width)) for at, width in zip(summits, widths, strict=True) if width
    )
