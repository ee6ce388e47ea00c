"""From the polygons in a GIS file to a domain in metres."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.geometry.outline import Outline
from fem_on.geometry.projection import check_degrees, choose_projection, degrees_per_unit, parse_crs
from fem_on.geometry.readers import geojson, layers
from fem_on.geometry.repair import tame, unite


def read(path: Path, crs: str | None, layer: str | None) -> Outline:
    notes: list[str] = []
    is_geojson = path.suffix.lower().endswith("json")
    polygons, own = geojson.read(path, notes) if is_geojson else layers.read(path, layer, notes)
    points = np.vstack([ring for rings in polygons for ring in rings])
    system = _system(crs or own, points, is_geojson, notes)
    if system is not None and system.is_geographic:
        check_degrees(points * degrees_per_unit(system))
        polygons = _unwrapped(polygons, 360 / degrees_per_unit(system))
    # Joined in the file's own coordinates, where shared borders still agree exactly.
    region = unite([_polygon(rings) for rings in polygons], notes)
    if system is None:
        return Outline(tame(region, notes), notes=tuple(notes))
    if system.is_geographic:  # an edge is straight in longitude and latitude, and so bends on the plane
        region = shapely.segmentize(region, 0.25 / degrees_per_unit(system))
    projection = choose_projection(system, shapely.get_coordinates(region), notes)
    region = shapely.transform(region, projection.to_metres)
    if projection.geographic and np.ptp(np.vstack([rings[0] for rings in polygons])[:, 0]) > 359:
        region = shapely.set_precision(shapely.make_valid(region, method="structure"), 1e-3)  # round a pole
    region = unite(list(shapely.get_parts(region)), [])
    return Outline(tame(region, notes), projection=projection, notes=tuple(notes))


def _system(crs: str | None, points: Floats, is_geojson: bool, notes: list[str]) -> Any:
    if crs:
        return parse_crs(crs)
    if (np.abs(points).max(axis=0) > [360, 90 + 1e-9]).any():
        notes.append(
            "The file names no CRS, and its coordinates cannot be longitude and latitude in that order. "
            "They are used as they stand, in an unknown unit; set crs to place them."
        )
        return None
    if not is_geojson:
        raise InputError(
            "It names no CRS (a shapefile keeps that in its .prj file), and its coordinates might be "
            'degrees. Set crs to "EPSG:4326" for longitude and latitude, or to "none" for plain lengths.'
        )
    return parse_crs("EPSG:4326")


def _polygon(rings: list[Floats]) -> Any:
    # A ring with too few points is padded, to be dropped as having no area.
    shell, *holes = (np.vstack([ring, *[ring[:1]] * max(4 - len(ring), 0)]) for ring in rings)
    return shapely.Polygon(shell, holes)


def _unwrapped(polygons: list[list[Floats]], turn: float) -> list[list[Floats]]:
    """Shift longitudes by whole turns, so that nothing jumps at the 180th meridian."""
    polygons = [[_continuous(ring, turn) for ring in rings] for rings in polygons]
    middles = np.sort([_middle(rings[0]) % turn for rings in polygons])
    gaps = np.diff(middles, append=middles[0] + turn)
    centre = (middles[gaps.argmax()] + gaps.max() / 2) % turn - turn / 2

    def near(ring: Floats, longitude: float) -> Floats:
        return ring + np.array([turn * np.round((longitude - _middle(ring)) / turn), 0])

    shells = [near(rings[0], centre) for rings in polygons]
    return [
        [shell, *(near(hole, _middle(shell)) for hole in rings[1:])]
        for shell, rings in zip(shells, polygons, strict=True)
    ]


def _middle(ring: Floats) -> float:
    return float(ring[:, 0].min() + ring[:, 0].max()) / 2


def _continuous(ring: Floats, turn: float) -> Floats:
    ring = np.vstack([ring, ring[:1]])
    steps = np.diff(ring[:, 0])
    jumps = np.round(steps / turn)
    if jumps.sum() == 0 and np.isin(np.abs(steps), [0, turn]).all():  # a band right round the globe
        return ring
    ring[1:, 0] -= turn * np.cumsum(jumps)
    if jumps.sum():  # the ring goes round a pole, so close it there
        pole = np.copysign(turn / 4, ring[:, 1].mean())
        ring = np.vstack([ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]])
    return ring
