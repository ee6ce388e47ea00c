"""Integrals over cut cells, against closed forms."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_on.geometry import Mesh, shape
from fem_on.geometry.cutting import condition_weights, pixel_weights, polygon_weights


@pytest.fixture(scope="module")
def square():
    return shape("square", 1.0).uniform(0.17)


def moments(weights, mesh):
    return weights @ np.column_stack([np.ones(len(mesh.points)), mesh.points])


@settings(max_examples=20)
@given(x=st.floats(-0.7, 0.4), y=st.floats(-0.7, 0.4), width=st.floats(0.25, 0.6))
def test_a_polygon_with_a_hole_is_cut_exactly(square, x, y, width):
    frame = shapely.box(x, y, x + width, y + width) - shapely.Point(x + 0.1, y + 0.1).buffer(0.03)
    wet = frame & shapely.box(-0.5, -0.5, 0.5, 0.5)
    exact = wet.area * np.array([1, wet.centroid.x, wet.centroid.y])
    assert moments(polygon_weights(square, frame), square)[0] == pytest.approx(exact, abs=1e-13)


@pytest.mark.parametrize(
    ("holds", "area", "centre", "error"),
    [
        (lambda x, y: x > 0.123, 0.377, (0.3115, 0), 1e-11),
        (lambda x, y: np.hypot(x - 0.1, y + 0.2) < 0.03, np.pi * 0.03**2, (0.1, -0.2), 2e-5),
        (lambda x, y: (abs(x - 0.21) < 0.04) & (abs(y) < 0.017), 0.08 * 0.034, (0.21, 0), 2e-5),
    ],
)
def test_a_condition_is_followed_inside_the_cells(square, holds, area, centre, error):
    found = moments(condition_weights(square, lambda points: holds(*points.T)), square)[0]
    assert found == pytest.approx(area * np.array([1, *centre]), abs=error * area)


def test_a_condition_on_an_interval():
    mesh = shape("interval", 1.0).uniform(0.3)
    found = moments(condition_weights(mesh, lambda points: abs(points[:, 0] - 0.13) < 0.01), mesh)[0]
    assert found == pytest.approx([0.02, 0.02 * 0.13], rel=1e-9)
    assert condition_weights(mesh, lambda points: points[:, 0] > 3).sum() == 0


@pytest.mark.parametrize("name", ["interval", "square"])
@pytest.mark.parametrize("count", [1, 7, 40])
def test_pixels_share_out_the_mesh(name, count):
    mesh = shape(name, 1.0).uniform(0.17)
    grid = Mesh((mesh.points + 0.5) * count, mesh.cells)
    weights = pixel_weights(grid, np.full(mesh.dim, count), mesh.volumes)
    assert weights.sum(axis=0) == pytest.approx(mesh.weights, rel=1e-11)
    centres = (np.indices([count] * mesh.dim).reshape(mesh.dim, -1)[::-1].T + 0.5) / count - 0.5
    assert moments(weights, mesh) * count**mesh.dim == pytest.approx(
        np.c_[np.ones(len(centres)), centres], abs=1e-10
    )
