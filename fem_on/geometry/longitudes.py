"""Polygons in longitude and latitude, across the 180th meridian or round a pole."""

from typing import Any

import numpy as np
import shapely

from fem_on.arrays import Floats

# An edge that spans more than this share of a turn starts and ends within 10 degrees of the same meridian.
_JUMP = 350 / 360


def unwrapped(polygons: list[Any], turn: float, format: str, warnings: list[str]) -> list[Any]:
    """Shift longitudes by whole turns, so that nothing jumps at the 180th meridian."""
    each = [_rings(polygon, turn, format, warnings) for polygon in polygons]
    middles = np.sort([_middle(rings[0]) % turn for rings in each])
    gaps = np.diff(middles, append=middles[0] + turn)
    centre = (middles[gaps.argmax()] + gaps.max() / 2) % turn - turn / 2

    def near(ring: Floats, longitude: float) -> Floats:
        return ring + np.array([turn * np.round((longitude - _middle(ring)) / turn), 0])

    shells = [near(rings[0], centre) for rings in each]
    return [
        shapely.Polygon(shell, [near(hole, _middle(shell)) for hole in rings[1:]])
        for shell, rings in zip(shells, each, strict=True)
    ]


def _rings(polygon: Any, turn: float, format: str, warnings: list[str]) -> list[Floats]:
    """An edge is straight in longitude and latitude, however long, unless it is plainly a jump.

    That is the rule of GeoJSON (RFC 7946, 3.1.1), and how a GIS draws any layer. KML goes the short way.
    """
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    spans = np.abs(np.diff(rings[0][:, 0])) / turn
    if spans.max() <= 0.5:
        return rings if polygon.is_valid else [rings[0], *(_continuous(ring, turn) for ring in rings[1:])]
    by_the_standard = format == "geojson" and polygon.exterior.is_ccw
    short_way = (
        format == "kml" or not polygon.exterior.is_simple or (spans.max() > _JUMP and not by_the_standard)
    )
    if format != "kml" and (doubtful := spans[(spans > 0.5) & (spans < 1)]).size:
        warning = f"An edge spans {360 * doubtful.max():.4g} degrees of longitude, and is taken " + (
            "to cross the 180th meridian the short way. If it goes the long way, add corners along it."
            if short_way
            else "to go that long way. If it crosses the 180th meridian, cut the polygon there."
        )
        warnings += [] if warning in warnings else [warning]
    return [_continuous(ring, turn) for ring in rings] if short_way else rings


def _middle(ring: Floats) -> float:
    return float(ring[:, 0].min() + ring[:, 0].max()) / 2


def _continuous(ring: Floats, turn: float) -> Floats:
    steps = np.diff(ring[:, 0])
    jumps = np.round(steps / turn)
    if jumps.sum() == 0 and np.isin(np.abs(steps), [0, turn]).all():  # a band right round the globe
        return ring
    ring[1:, 0] -= turn * np.cumsum(jumps)
    if jumps.sum():  # the ring goes round a pole, so close it there
        pole = np.copysign(turn / 4, ring[:, 1].mean())
        ring = np.vstack([ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]])
    return ring
