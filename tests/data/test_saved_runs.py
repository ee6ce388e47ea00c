"""A frame of a saved run as data."""

import numpy as np
import pytest
from cases import (
    plane,
    small_case,
    spread,
    write_outline,
    write_rectangle,
)

from fem_on.case import resolve
from fem_on.errors import InputError
from fem_on.output import Store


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
def test_a_frame_of_a_saved_run(tmp_path, write, coordinates):
    file = write(tmp_path / ("a.xdmf" if write is write_rectangle else "a.geojson"))
    case = small_case(domain={"file": file, "rescale": True}, initial="3 + x - 2*y")
    write_run(tmp_path / "run", case.replace({"output.coordinates": coordinates}))
    case, points = case.replace({"initial": {"data": {"run": tmp_path / "run"}}}), spread(reach=0.2)
    np.testing.assert_allclose(resolve(case).initial(points), 2 * plane(points))
    np.testing.assert_allclose(resolve(case.replace({"initial.data.time": 0})).initial(points), plane(points))
    with pytest.raises(InputError, match=r"no frame at 2.*0 and 5"):
        resolve(case.replace({"initial.data.time": 2}))


def test_a_saved_run_in_other_units(tmp_path):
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
