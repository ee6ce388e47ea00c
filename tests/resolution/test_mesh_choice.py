"""The automatic mesh meets the accuracy, or the run says that it does not."""

import numpy as np
import pytest
import shapely
from problems import distance, gaussian_window, moments, patch, solve

import fem_on
from fem_on.output.meshes import write_mesh
from fem_on.resolution import grading, meshing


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


def archipelago(folder, across=12):
    """Turned squares that cover 30% of a lake, each of whose sides the coarsest mesh takes as one edge."""
    sites = (np.stack(np.divmod(np.arange(across**2), across), axis=1) + 0.5) / across - 0.5
    angles = np.random.default_rng(0).uniform(0, 6, (across**2, 1)) + np.pi / 2 * np.arange(4)
    islands = sites[:, None] + 0.387 / across * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    lake = shapely.Polygon(shapely.box(-0.5, -0.5, 0.5, 0.5).exterior, islands)
    (folder / "lake.geojson").write_text(shapely.to_geojson(lake))
    return {"file": folder / "lake.geojson", "crs": "none"}


def among(habitat, **options):
    return solve(habitat, "exp(-((x - 0.2)^2 + y^2) / 0.045)", "1", end=0.05, frames=1, pe1=3.0, **options)


def test_the_error_at_the_corners_of_many_islands_is_found(tmp_path):
    outline = archipelago(tmp_path)
    # The error falls as the 4/3 power of the edges.
    coarse, fine = (among(outline, h=h).summary["uptake"] for h in (0.012, 0.006))
    exact = fine + (fine - coarse) / (2 ** (4 / 3) - 1)
    plain = among(outline, h=0.04)
    assert plain.summary["uptake"] != pytest.approx(exact, rel=0.015)
    write_mesh(tmp_path / "lake.msh", plain.points, plain.cells, {})
    for habitat in (outline, {"file": tmp_path / "lake.msh"}):
        summary = among(habitat).summary
        assert summary["warnings"] == []
        assert summary["uptake"] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("largest", [1000, 3000])
def test_a_mesh_too_large_for_a_pilot_or_a_trial_is_said_to_be_untested(largest, tmp_path, monkeypatch):
    for module in (grading, meshing):
        monkeypatch.setattr(module, "LARGEST_PILOT", largest)
    warnings = among(archipelago(tmp_path)).summary["warnings"]
    assert ["untested" in warning for warning in warnings] == [True]


@pytest.mark.parametrize(("across", "pe1", "on_paths"), [(8, 2.0, False), (8, 30.0, True), (4, 2.0, True)])
def test_planners_who_drift_among_many_islands_start_on_slices(across, pe1, on_paths, tmp_path):
    options = {"end": 0.01, "tau": 0.01, "h": 0.04, "frames": 1, "pe1": pe1}
    chosen, other = (
        solve(archipelago(tmp_path, across), "x + 1", solver=solver, **options)
        for solver in ({}, {"window": "paths"})
    )
    assert chosen.summary["resolution"]["window_solvers"] == {"paths": on_paths, "slices": not on_paths}
    assert distance(chosen, other.density[-1]) < 0.01


def test_a_fine_supplied_mesh_is_tried_at_a_tight_accuracy_and_kept(tmp_path):
    options = {"end": 0.01, "frames": 1, "initial": "2 + sin(pi * x)"}
    given = solve("square", h=0.009, **options)
    write_mesh(tmp_path / "given.msh", given.points, given.cells, {})
    result = solve({"file": tmp_path / "given.msh"}, "x", pe1=0.0, solver={"accuracy": 0.0025}, **options)
    assert result.summary["warnings"] == []
    assert result.uptake == pytest.approx(2 / np.pi**4 * -np.expm1(-0.01 * np.pi**2), rel=0.0025)
    assert len(result.points) == len(given.points)
