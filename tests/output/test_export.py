"""Sampling a result, and taking it to xarray, GeoTIFF and NetCDF."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from cases import write_outline

import fem_on
from fem_on import InputError
from fem_on.cli import main
from fem_on.geometry import shape
from fem_on.output import MemoryStore


def linear(name, **summary):
    """The density 2 + x + t at t = 0, 1 and 3, and the velocity (x, y)."""
    mesh = shape(name, 1.0).uniform(0.2)
    store = MemoryStore(mesh.points, mesh.cells)
    for time in (0, 1, 3):
        store.add_frame(time, {"density": 2 + mesh.points[:, 0] + time, "velocity": mesh.points})
        store.add_row({"time": time, "mass": 2 + time, "uptake": time})
    store.write_summary({"status": "finished", "model": "KS", **summary})
    return store.result()


@pytest.fixture(scope="module", params=[33.0, 179.5])
def lake(request, tmp_path_factory):
    """A degree square at 55 N, whose searchers are densest in the north-east."""
    folder = tmp_path_factory.mktemp("lake")
    case = fem_on.Case(
        domain={"file": write_outline(folder / "lake.geojson", request.param, 55), "mesh_size": "12 km"},
        initial="100000 + x + y / 2",
        units={"diffusivity": "1 km^2/day", "population": 5000},
        time={"end": "2 day"},
        output={"frames": 2},
    )
    return fem_on.run(case, folder / "run")


def test_sampling_is_exact_for_a_linear_field():
    result, places = linear("square"), [[0.13, 0.2], [-0.5, 0.5], [0.7, 0]]
    exact = np.array([[2.63, 2, np.nan], [4.13, 3.5, np.nan]])
    np.testing.assert_allclose(result.sample("density", places, [0.5, 2]), exact)
    np.testing.assert_allclose(result.sample("density", places, 2), exact[1])
    np.testing.assert_allclose(result.sample("density", places[:2], [0.5, 2], paired=True), [2.63, 3.5])
    np.testing.assert_allclose(result.sample("velocity", places[:2]), [places[:2]] * 3)
    np.testing.assert_allclose(linear("interval").sample("density", [0.1, 0.2], 3), [5.1, 5.2])


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (([0, 0], 3.1), {}, "from 0 to 3"),
        (([0, 0], "soon"), {}, "from 0 to 3"),
        (([0, 0, 0], 1), {}, "rows of x and y"),
        (([0, 0], [1, 2]), {"paired": True}, "a time for each"),
        (([0, 0], 1), {"crs": "EPSG:4326"}, "no reference system"),
    ],
)
def test_bad_samples_are_refused(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        linear("square").sample("density", *arguments, **options)


def test_xarray_holds_the_mesh_the_fields_and_the_series():
    data = linear("square").to_xarray()
    np.testing.assert_allclose((data.density * data.weight).sum("vertex"), data.mass)
    assert data.velocity.dims == ("time", "vertex", "axis")
    np.testing.assert_allclose(data.density.sel(time=1), 3 + data.x)


@pytest.mark.parametrize("name", ["interval", "square"])
def test_pixels_hold_the_means(name):
    data = linear(name).to_grid(pixel=0.1)
    assert abs(data.density - (2 + data.x + data.time)).max() < 1e-12
    assert abs(data.velocity_x - data.x).max() < 1e-12


def test_a_geotiff_keeps_the_mass_and_lies_where_the_lake_does(lake, tmp_path):
    assert main(["export", str(lake.folder), "--out", str(tmp_path / "a.tif"), "--pixel", "2 km"]) == 0
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.res == (2000, 2000)
        assert np.nansum(raster.read(), axis=(1, 2)) * 4 == pytest.approx(
            [lake.series["mass"][0]] * 3, rel=1e-11
        )
        assert raster.descriptions[1] == "density at t = 1 day"
        assert raster.units[0] == "1/km^2"
        places = lake.points.min(axis=0) + np.array([[0.2, 0.3], [0.8, 0.7], [0.2, 0.8]])
        metres = pyproj.Transformer.from_crs(4326, raster.crs.to_wkt(), always_xy=True).transform(*places.T)
        found = [values[2] for values in raster.sample(np.transpose(metres))]
        assert found == pytest.approx(lake.sample("density", places, 2), rel=0.02)
        assert found == pytest.approx(
            lake.sample("density", np.transpose(metres), 2, crs=raster.crs.to_wkt()), rel=0.02
        )
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_netcdf_in_degrees_keeps_the_mass_by_the_true_areas(lake, tmp_path):
    fem_on.export(lake, tmp_path / "a.nc", crs="EPSG:4326", pixel=0.05)
    with xarray.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as data:
        np.testing.assert_allclose((data.density * data.cell_area).sum(("x", "y")), data.mass, rtol=1e-11)
        assert pyproj.CRS.from_cf(data[data.density.grid_mapping].attrs).to_epsg() == 4326
        assert (data.x.units, data.time.units, data.speed.units) == ("degrees_east", "day", "km/day")
        lon, lat = (
            float(data.x[3]) + 0.025 * np.array([-1, 1, 1, -1]),
            float(data.y[5]) + 0.025 * np.array([-1, -1, 1, 1]),
        )
        area = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0] / 1e6
        assert data.cell_area[5, 3] == pytest.approx(area, rel=1e-5)
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:density") as raster:  # as QGIS and R's terra read it
        assert (raster.crs.to_epsg(), raster.count) == (4326, 3)


def test_a_dated_run_has_calendar_times(tmp_path):
    units = {"time": "hour", "length": "m", "density": "1/m", "stimulant": "1", "uptake": "hour"}
    fem_on.export(linear("interval", units=units, start="2024-02-28T23:00:00"), tmp_path / "a.nc")
    with xarray.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as data:
        assert str(data.time.dt.round("s").values[-1]).startswith("2024-02-29T02:00:00")
        assert data.elapsed.values.tolist() == [0, 1, 3]


def test_a_result_of_the_released_version_is_placed_by_its_longitudes(caplog):
    result = fem_on.load_result(Path(__file__).parents[1] / "released" / "ks")
    data = result.to_grid(["density"], [1])
    assert float((data.density * data.cell_area).sum()) == pytest.approx(result.series["mass"][0], rel=1e-11)
    assert data.crs.longitude_of_projection_origin == pytest.approx(20.015, abs=1e-3)
    assert "WGS 84" in caplog.text


def test_bad_exports_are_refused_and_lose_nothing(tmp_path):
    (tmp_path / "mine.nc").write_text("mine")
    for name, options, cause in [
        ("mine.nc", {}, "already exists"),
        ("a.png", {}, r"\.tif for GeoTIFF"),
        ("a.tif", {"pixel": 1e-7}, "too large"),
        ("a.tif", {"pixel": "3 km"}, "bare number"),
        ("a.tif", {"fields": ["rho"]}, "no field"),
        ("a.tif", {"crs": "EPSG:4326"}, "no reference system"),
    ]:
        with pytest.raises(InputError, match=cause):
            fem_on.export(linear("square"), tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_result_shows_its_uptake_and_draws_without_a_folder(lake, tmp_path, monkeypatch):
    assert repr(lake).startswith("<Result: KS finished, uptake 0 day, 3 frames in ")
    assert lake.summary["crs"] == "EPSG:4326"
    monkeypatch.chdir(tmp_path)
    pictures = fem_on.plot(linear("interval"), animate=True)
    assert len(pictures[0].axes[0].lines) == 3
    assert pictures._repr_png_().startswith(b"\x89PNG")
    assert pictures._repr_html_().count("<img") == 3
    assert not any(tmp_path.iterdir())
