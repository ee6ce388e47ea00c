"""Write the tutorial's outlines and surveys. All are invented: there is no such lake, reserve or survey.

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
# Through a season: the date, the bloom's centre in kilometres, and its height.
SEASON = [
    ("2025-04-01", BLOOM, 2),
    ("2025-04-21", BLOOM, 16),
    ("2025-05-11", [2, -2], 12),
    ("2025-05-31", [2, -2], 1),
]
RESERVE = shapely.Polygon([(0.8, -0.8), (3.6, -1.2), (3.8, -5.5), (0.6, -5.5)])


def shore(centre, radii, ripples, count):
    """An ellipse in kilometres, with a ripple for each (waves, height, phase)."""
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    scale = 1 + sum(height * np.cos(waves * angle + phase) for waves, height, phase in ripples)
    return centre + scale[:, None] * radii * np.c_[np.cos(angle), np.sin(angle)]


def degrees(points):
    return (MIDDLE + points / KM_PER_DEGREE).round(4)


def chlorophyll(points, centre=BLOOM, height=16):
    """A bloom east of the larger island, on a low background."""
    return 2 + height * np.exp(-((points - centre) ** 2).sum(axis=1) / (2 * 1.2**2))


def write_outline(folder, name, polygon):
    feature = {
        "type": "Feature",
        "properties": {"name": f"An invented {name}"},
        "geometry": shapely.transform(shapely.orient_polygons(polygon), degrees).__geo_interface__,
    }
    Path(folder, f"{name}.geojson").write_text(json.dumps(feature) + "\n")


def main(folder=Path(__file__).parent):
    outer = shore([0, 0], [8, 4.8], [(2, 0.06, 1), (3, 0.13, 2.2), (5, 0.08, 0.4), (8, 0.025, 0)], 72)
    islands = [
        shore([-0.2, 0.5], [0.8, 1.7], [(3, 0.14, 1)], 20),
        shore([-4, -1], [0.9, 0.6], [(3, 0.12, 3)], 14),
    ]
    lake = shapely.Polygon(outer, islands)
    write_outline(folder, "lake", lake)
    write_outline(folder, "reserve", RESERVE)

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
    lines = ["# Synthetic chlorophyll (mg/m^3) through a spring", "date,lon,lat,chlorophyll"]
    for date, centre, height in SEASON:
        rows = np.c_[degrees(stations), chlorophyll(stations, centre, height)]
        lines += [f"{date},{lon:.4f},{lat:.4f},{value:.1f}" for lon, lat, value in rows]
    Path(folder, "season.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:2])
