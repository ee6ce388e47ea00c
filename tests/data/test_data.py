import pickle
import re
import sys

import numpy as np
import pytest
from cases import small_case, small_problem, spread, write_outline, write_rectangle

from fem_on.case import resolve
from fem_on.errors import InputError
from fem_on.output import Store


def plane(points):
    return 3 + points[:, 0] - 2 * points[:, 1]


def lattice(low=(-0.5, -0.5), high=(0.5, 0.5), count=5):
    return np.stack(np.meshgrid(*np.linspace(low, high, count).T), axis=-1).reshape(-1, 2)


def table_text(points, values=None, header="x,y,food"):
    rows = np.column_stack([points, plane(points) if values is None else values])
    return "\n".join([header, *(",".join(map(repr, row)) for row in rows.tolist())]) + "\n"


def from_file(folder, content, domain=None, name="data.csv", **options):
    if content is not None:
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    data = {"file": folder / name, **options}
    return small_problem(domain=domain or {"shape": "square"}, stimulant={"data": data})


def share(problem, words):
    [note] = [note for note in problem.notes if words in note]
    return float(re.search(r"([\d.]+)%", note)[1]) / 100


TABLE = table_text(lattice())
GERMAN = TABLE.replace(",", ";").replace(".", ",")
NAMED = "site," + TABLE.rstrip().replace("\n", '\n"Bay, n\u00f6rth",')
VARIANTS = {
    "clean": TABLE,
    "utf-16 with tabs": TABLE.replace(",", "\t").encode("utf-16"),
    "mark and crlf": "\ufeff" + TABLE.replace("\n", "\r\n"),
    "semicolons": "sep=;\n" + GERMAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "spaces and decimal commas": GERMAN.replace(";", "   "),
    "title": "Survey 3,2024,7,1\n,,\n" + TABLE.replace("food", "food\nm,m,kg") + "\nSource: our own,,\n",
    "capitals and units": TABLE.replace("x,y,food", "X (m), Y [m], FOOD"),
    "no header": TABLE.partition("\n")[2],
    "numpy": "# " + TABLE.replace(",", " "),
    "names in an old code page": NAMED.encode("cp1252"),
    "other order": table_text(lattice()[:, ::-1], plane(lattice()), "y,x,food"),
    "missing values": TABLE + "0.1,0.1,NA\n0.2,0.1,\n",
    "repeated places": TABLE + "0,0,2\n0,0,4\n",
    "a row of totals": NAMED + "\nTotal,0,0,75\n",
    "two files joined": TABLE + TABLE,
}


@pytest.mark.parametrize("name", VARIANTS)
def test_tables_as_people_save_them(tmp_path, name):
    field = from_file(tmp_path, VARIANTS[name]).stimulant
    np.testing.assert_allclose(field(spread()), plane(spread()))
    assert field.spacing == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE + "0.1,0.1,<2\n", "line 27: '<2' is not a number"),
        (TABLE + "about 0,0,75\n", "line 27: 'about 0' is not a number"),
        (TABLE + "0.1,0.1,inf\n", "line 27.*not finite"),
        (TABLE + "0.1,0.1,2,5\n", "line 27 has 4 cells"),
        (TABLE + "0.1,0.1,-9999\n", "line 27.*nodata"),
        (TABLE.replace("0.0,0.0", '"0.0,0.0'), "line 14.*quote"),
        (GERMAN + "0.1;0;2\n", "line 27.*decimal mark"),
        ("x;y;v\n-1;-1;1.234\n1;-1;2\n0;3;2\n", "line 2.*decimals or thousands"),
        ("x,y,a,b\n0,0,1,2\n", "not clear which columns"),
        ("x,y,v\n0,0,1\n1,1,1\n2,2,1\n", "one line"),
        ("x,y,v\n0,0,1\n", "3 places or more"),
        ("", "no rows"),
        (table_text(lattice() + 50), "covers none of the domain"),
    ],
    ids=lambda text: text[-12:],
)
def test_faulty_tables_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        from_file(tmp_path, content)


def test_choice_of_columns_and_marks(tmp_path):
    content = "e;n;a;B\n-1;-1;1.234;5\n1;-1;1.234;5\n0;3;1.234;5\n0;0;-9999;5\n"
    for options, expected in (
        ({"columns": ["E", "N", "b"], "weight": -2}, -10),
        ({"columns": [1, 2, 3], "decimal": "comma"}, 1234),
        ({"columns": [1, 2, "a"], "decimal": "point"}, 1.234),
    ):
        assert from_file(tmp_path, content, nodata=-9999, **options).stimulant(spread()) == pytest.approx(
            expected
        )


def test_a_table_in_one_dimension(tmp_path):
    field = from_file(tmp_path, "x value\n0.5 0\n-0.5 0\n0 1\n", {"shape": "interval"}).stimulant
    np.testing.assert_allclose(field(spread(1)), 1 - 2 * np.abs(spread(1)[:, 0]))


def test_gaps_are_reported_filled_or_refused(tmp_path):
    most = from_file(tmp_path, table_text(lattice(high=(0.44, 0.5), count=60)))
    assert share(most, "does not cover") + share(most, "is extended") == pytest.approx(0.06, abs=0.005)
    assert most.stimulant(np.array([[0.5, 0.1]])) == pytest.approx(plane(np.array([[0.44, 0.1]])))
    with pytest.raises(InputError, match=r"does not cover 4\d\.?\d?% .*fill"):
        from_file(tmp_path, table_text(lattice(high=(0, 0.5), count=30)))
    places = np.array([[-0.2, 0], [0.4, 0]])
    assert from_file(tmp_path, None, fill=7).stimulant(places) == pytest.approx([2.8, 7])
    assert from_file(tmp_path, None, fill="nearest").stimulant(places) == pytest.approx([2.8, 3])
    ring = lattice(count=60)
    with pytest.raises(InputError, match="does not cover"):
        from_file(tmp_path, table_text(ring[np.abs(ring).max(axis=1) > 0.35]))


def test_transects_are_bridged(tmp_path):
    lines = np.array([(x, y) for x in np.linspace(-0.5, 0.5, 300) for y in np.linspace(-0.5, 0.5, 5)])
    problem = from_file(tmp_path, table_text(lines))
    np.testing.assert_allclose(problem.stimulant(spread()), plane(spread()))
    assert share(problem, "is extended") > 0.2


@pytest.mark.parametrize("west", [33.0, 179.5])
def test_longitude_and_latitude(tmp_path, west):
    domain = {"file": write_outline(tmp_path / "a.geojson", west), "rescale": True}
    offsets = lattice(low=(-0.6, -0.6), high=(0.6, 0.6), count=20)
    degrees = np.column_stack([-0.5 + offsets[:, 1], (west + 180.5 + offsets[:, 0]) % 360 - 180])
    from_table = from_file(tmp_path, table_text(degrees, plane(offsets), "Lat,Lon,v"), domain)
    from_grid = from_file(tmp_path, esri_text(west, -1), domain, "a.asc")
    points = spread(reach=0.4)
    place = from_table.scales.extra(points)
    expected = plane(np.column_stack([place["longitude"] % 360 - west - 0.5, place["latitude"] + 0.5]))
    for problem in (from_table, from_grid):
        np.testing.assert_allclose(problem.stimulant(points), expected, rtol=1e-5)


def esri_text(west=-0.5, south=-0.5):
    values = plane(lattice(low=(-0.45, 0.45), high=(0.45, -0.45), count=10)).reshape(10, 10)
    header = f"ncols 10\nnrows 10\nxllcorner {west}\nyllcorner {south}\ncellsize 0.1\nNODATA_value -1\n"
    return header + "".join(" ".join(f"{value:.2f}" for value in row) + "\n" for row in values)


@pytest.mark.parametrize(
    "content",
    [
        esri_text(),
        esri_text().upper().replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        "Food, in kg\n" + esri_text(-0.45, -0.45).replace("corner", "center"),
    ],
    ids=range(3),
)
def test_esri_grids_need_no_rasterio(tmp_path, monkeypatch, content):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    problem = from_file(tmp_path, content, name="a.txt")
    np.testing.assert_allclose(problem.stimulant(spread(reach=0.45)), plane(spread(reach=0.45)))
    assert problem.stimulant.spacing == pytest.approx(0.1)
    assert not problem.notes
    with pytest.raises(InputError, match=r"\[gis\]"):
        from_file(tmp_path, b"II*\0", name="a.tif")


def test_no_data_and_damage_in_a_grid(tmp_path):
    problem = from_file(tmp_path, esri_text().replace("1.65 1.75 1.85", "-1 -1 -1"), name="a.asc")
    assert share(problem, "does not cover") == pytest.approx(0.03, abs=0.002)
    assert problem.stimulant(lattice(count=41)).min() > 1.8
    for content, message in (
        (esri_text()[:-12], "promises 10 rows"),
        (esri_text().replace("1.65", "a"), "line 7: 'a'"),
        (esri_text().replace("cellsize 0.1\n", ""), "cellsize"),
    ):
        with pytest.raises(InputError, match=message):
            from_file(tmp_path, content, name="a.asc")


def test_a_geotiff_is_reprojected_and_scaled(tmp_path):
    import pyproj
    import rasterio

    east, north = np.meshgrid(480e3 + 2e3 * np.arange(0.5, 80), 20e3 - 2e3 * np.arange(0.5, 80))
    counts = ((east + 2 * north) / 1e3).astype("int16")
    counts[60:65, 60:62] = -32768
    profile = {"width": 80, "height": 80, "count": 2, "dtype": "int16", "nodata": -32768, "crs": "EPSG:32636"}
    transform = rasterio.Affine(2e3, 0, 480e3, 0, -2e3, 20e3)
    with rasterio.open(tmp_path / "a.tif", "w", transform=transform, **profile) as file:
        file.write(np.stack([0 * counts, counts]))
        file.scales, file.offsets = (1, 0.5), (0, 7)
    domain = {"file": write_outline(tmp_path / "a.geojson"), "rescale": True}
    problem = from_file(tmp_path, None, domain, "a.tif", band=2)
    place = problem.scales.extra(points := spread(reach=0.3))
    x, y = pyproj.Proj("EPSG:32636")(place["longitude"], place["latitude"])
    field = pickle.loads(pickle.dumps(problem.stimulant))
    np.testing.assert_allclose(field(points), 7 + (x + 2 * y) / 2e3, rtol=1e-8)
    assert field.spacing == pytest.approx(2 / 111, rel=0.01)
    assert share(problem, "does not cover") == pytest.approx(40 / 111**2, abs=5e-4)
    with pytest.raises(InputError, match="no band 3"):
        from_file(tmp_path, None, domain, "a.tif", band=3)
    with pytest.raises(InputError, match="damaged"):
        from_file(tmp_path, (tmp_path / "a.tif").read_bytes()[:100], domain, "b.tif")


def test_a_narrow_peak_in_data_is_a_feature(tmp_path):
    points = lattice(count=101)
    values = 1 + 9 * (np.linalg.norm(points - [0.2, -0.1], axis=1) < 1e-6)
    [(centre, width)] = from_file(tmp_path, table_text(points, values)).stimulant.features
    assert centre == pytest.approx((0.2, -0.1))
    assert 0.0049 <= width <= 0.01
    assert not from_file(tmp_path, table_text(points)).stimulant.features


def test_data_stays_in_the_file_coordinates_under_rescale(tmp_path):
    domain = {"file": write_rectangle(tmp_path / "a.xdmf"), "rescale": True}
    corners, points = lattice((10, 20), (18, 22)), spread(reach=0.25)
    from_table = from_file(tmp_path, table_text(corners, corners @ [1, 2]), domain)
    from_mesh = small_problem(domain=domain, stimulant={"data": {"field": "depth"}})
    for problem in (from_table, from_mesh):
        np.testing.assert_allclose(problem.stimulant(points), ([14, 21] + 4 * points) @ [1, 2])


def test_data_is_known_by_its_content(tmp_path):
    identity = from_file(tmp_path, TABLE).identity
    assert from_file(tmp_path, GERMAN, name="other.csv").identity == identity
    assert from_file(tmp_path, TABLE + "0.1,0.1,9\n").identity != identity


def write_run(folder, case):
    """Two frames, as a run of the case would write them: the initial density, and twice that at time 5."""
    problem = resolve(case)
    mesh, scales = problem.domain.coarse(), problem.scales
    store = Store.create(folder, scales.place(mesh.points), mesh.cells)
    density = scales.density * problem.initial(mesh.points)
    for time, factor in ((0.0, 1), (5.0, 2)):
        store.add_frame(time, {"density": factor * density, **scales.extra(mesh.points)})
    store.write_summary({"case": case.to_dict(), "units": scales.units})
    store.close()
    return problem


@pytest.mark.parametrize("coordinates", ["file", "projected", "scaled"])
@pytest.mark.parametrize("write", [write_rectangle, write_outline])
def test_a_frame_of_an_earlier_run(tmp_path, write, coordinates):
    file = write(tmp_path / ("a.xdmf" if write is write_rectangle else "a.geojson"))
    case = small_case(domain={"file": file, "rescale": True}, initial="3 + x - 2*y")
    write_run(tmp_path / "run", case.replace({"output.coordinates": coordinates}))
    case, points = case.replace({"initial": {"data": {"run": tmp_path / "run"}}}), spread(reach=0.2)
    np.testing.assert_allclose(resolve(case).initial(points), 2 * plane(points))
    np.testing.assert_allclose(resolve(case.replace({"initial.data.time": 0})).initial(points), plane(points))
    with pytest.raises(InputError, match=r"no frame at 2.*0 and 5"):
        resolve(case.replace({"initial.data.time": 2}))


def test_an_earlier_run_in_other_units(tmp_path):
    case = small_case(
        domain={"shape": "square", "size": "2 km"},
        stimulant="x",
        initial="3 + x",
        time={"end": "5 day"},
        units={"diffusivity": "1 km^2/day"},
    )
    before = write_run(tmp_path / "run", case)
    data = {"run": tmp_path / "run", "time": "120 hour"}
    after = resolve(case.replace({"domain.size": "2000 m", "initial": {"data": data}}))
    assert after.scales.units["density"] == "1/m^2"
    assert after.scales.mass == pytest.approx(2 * before.scales.mass)
    np.testing.assert_allclose(after.initial(spread()), before.initial(spread()))
