"""Small cases and domain files for the tests of case files, data and units."""

import json

import numpy as np

from fem_on.case import Case, resolve

PATCH = {"centre": [0.1, 0.0], "sigma": 0.1}


def small_case(**tables):
    basis = {
        "domain": {"shape": "square"},
        "stimulant": {"patches": [PATCH]},
        "model": {"pe1": 2},
        "time": {"end": 0.1},
    }
    return Case(**(basis | tables))


def small_problem(**tables):
    return resolve(small_case(**tables))


def spread(dim=2, reach=0.5, count=300):
    return np.random.default_rng(0).uniform(-reach, reach, (count, dim))


def write_outline(path, west=33.0, south=-1.0):
    """A square of one degree in longitude and latitude, cut at the 180th meridian as GeoJSON asks."""
    spans = [(west, west + 1)] if west + 1 <= 180 else [(west, 180), (-180, west + 1 - 360)]
    parts = [[[[a, south], [b, south], [b, south + 1], [a, south + 1], [a, south]]] for a, b in spans]
    feature = {
        "type": "Feature",
        "properties": {},
        "geometry": {"type": "MultiPolygon", "coordinates": parts},
    }
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    return path


def write_rectangle(path):
    """A mesh of [10, 18] by [20, 22], with the field depth = x + 2 y."""
    import meshio

    x, y = (grid.ravel() for grid in np.meshgrid(np.linspace(10, 18, 5), [20.0, 22.0]))
    cells = [cell for i in range(4) for cell in ([i, i + 1, i + 6], [i, i + 6, i + 5])]
    points = np.column_stack([x, y, 0 * x])
    mesh = meshio.Mesh(points, [("triangle", cells)], point_data={"depth": x + 2 * y})
    meshio.write(path, mesh, data_format="XML")
    return path
