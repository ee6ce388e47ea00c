"""Write the tutorial's lake.geojson and survey.csv. Both are invented: there is no such lake or survey.

python demos/tutorial/invent.py [FOLDER]
"""

import json
import sys
from pathlib import Path

import numpy as np
import shapely

MIDDLE = np.array([20.0, 50.0])
KM_PER_DEGREE = np.array([71.7, 111.2])
BLOOM = np.array([3.5, 0.6])


def shore(centre, radii, ripples, count):
    """An ellipse in kilometres, with a ripple for each (waves, height, phase)."""
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    scale = 1 + sum(height * np.cos(waves * angle + phase) for waves, height, phase in ripples)
    return centre + scale[:, None] * radii * np.c_[np.cos(angle), np.sin(angle)]


def degrees(points):
    return (MIDDLE + points / KM_PER_DEGREE).round(4)


def chlorophyll(points):
    """A bloom east of the larger island, on a low background."""
    return 2 + 16 * np.exp(-((points - BLOOM) ** 2).sum(axis=1) / (2 * 1.2**2))


def main(folder=Path(__file__).parent):
    outer = shore([0, 0], [8, 4.8], [(2, 0.06, 1), (3, 0.13, 2.2), (5, 0.08, 0.4), (8, 0.025, 0)], 72)
    islands = [
        shore([-0.2, 0.5], [0.8, 1.7], [(3, 0.14, 1)], 20),
        shore([-4, -1], [0.9, 0.6], [(3, 0.12, 3)], 14),
    ]
    lake = shapely.orient_polygons(shapely.Polygon(outer, islands))
    feature = {
        "type": "Feature",
        "properties": {"name": "An invented lake"},
        "geometry": shapely.transform(lake, degrees).__geo_interface__,
    }
    Path(folder, "lake.geojson").write_text(json.dumps(feature) + "\n")

    random = np.random.default_rng(1)
    grid = np.mgrid[-10:10:0.9, -7:7:0.9].reshape(2, -1).T
    grid += random.uniform(-0.2, 0.2, grid.shape)
    stations = grid[shapely.contains_xy(lake, *grid.T)]
    values = chlorophyll(stations) * random.lognormal(0, 0.03, len(stations))
    np.savetxt(
        Path(folder, "survey.csv"),
        np.c_[degrees(stations), values],
        fmt="%.4f,%.4f,%.1f",
        header="# Synthetic chlorophyll (mg/m^3) in an invented lake\nlon,lat,chlorophyll",
        comments="",
    )


if __name__ == "__main__":
    main(*sys.argv[1:2])
