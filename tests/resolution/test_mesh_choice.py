"""The automatic mesh meets the accuracy, or the run says that it does not."""

import numpy as np
import pytest
import shapely
from problems import distance, gaussian_window, moments, patch, solve

import fem_on


def test_every_frame_of_a_flight_meets_the_accuracy_of_the_map():
    solver = {"accuracy": 0.02}
    result = solve(
        "square", "-100*x^2 - 100*y^2", "exp(-((x - 0.2)^2 + y^2)/0.0072)", end=0.01, tau=0.01, solver=solver
    )
    assert result.summary["warnings"] == []
    for frame, time in enumerate(result.times):
        mean, width = gaussian_window(0.2, 0.06, 200, 0.01, time / 0.01)
        exact = np.exp(-((result.points - [mean, 0]) ** 2).sum(axis=1) / (2 * width**2)) * (0.06 / width) ** 2
        assert distance(result, exact, frame) < 3 * 0.02


def test_a_file_of_planners_that_no_mesh_can_show_is_warned_of(tmp_path):
    region = shapely.box(-0.5, -0.3, 0.5, 0.3).difference(shapely.box(-0.1, -0.4, 0.1, 0.1))
    (tmp_path / "wall.geojson").write_text(shapely.to_geojson(region))
    habitat, fields = (
        {"file": tmp_path / "wall.geojson", "crs": "none"},
        (patch(x, -0.15, sigma=0.07) for x in (0.3, -0.3)),
    )
    result = solve(habitat, *fields, end=0.08, tau=0.08, pe1=0.5, solver={"accuracy": 0.015})
    assert ["thinner than the mesh" in warning for warning in result.summary["warnings"]] == [True]


def test_a_strong_current_does_not_smear_a_group():
    case = fem_on.Case(
        domain={"shape": "interval"},
        initial="exp(-(x + 0.2)**2/1.8e-3)",
        current={"x": "800"},
        time={"end": 3e-4},
        solver={"accuracy": 0.03},
    )
    mean, variance = moments(fem_on.run(case))
    assert mean == pytest.approx(0.04, abs=1e-3)
    assert variance == pytest.approx(9e-4 + 2 * 3e-4, rel=0.06)
