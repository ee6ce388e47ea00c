import numpy as np
import pytest

import fem_on
from fem_on.case import resolve
from fem_on.errors import InputError
from fem_on.geometry import Mesh
from fem_on.studies.runs import Run, _finer_in_time

LINE = fem_on.Case(
    domain={"shape": "interval", "mesh_size": 0.05},
    stimulant="x",
    model={"pe1": 2},
    time={"end": 0.1},
    output={"frames": 4},
)
SQUARE = LINE.replace({"domain.shape": "square", "domain.mesh_size": 0.1, "model.tau": 0.05})


def test_windows_along_paths_stay_there():
    found = fem_on.verify(SQUARE)
    assert [r["window_solvers"] for r in found.resolutions] == [{"paths": 2, "slices": 0}] * 3
    assert found.rows[0]["finer_in_time"] != found.rows[0]["value"] and found.frames_left_out == 0


@pytest.mark.parametrize(
    ("slices", "on_paths", "expected"),
    [
        (0, True, (None, "auto")),
        (2, True, (None, "auto")),
        (2, False, (4, "newton")),
        (4, False, (None, "newton")),
    ],
)
def test_finer_in_time_keeps_the_solver(slices, on_paths, expected):
    case = SQUARE.replace({"solver.accuracy": 0.04})
    finer = _finer_in_time(resolve(case), Run(case, "time", slices, on_paths=on_paths))
    assert (finer.slices, finer.window) == expected and finer.accuracy == (0.0025 if on_paths else 0.01)


def test_the_worst_frame_of_a_fading_ripple_is_the_first(caplog):
    case = LINE.replace({"model.pe1": 0, "initial.formula": "1 + cos(8 * pi * x)", "domain.refine": False})
    found, result, x = fem_on.verify(case), fem_on.run(case), np.linspace(-0.5, 0.5, 2001)
    order = np.argsort(result.points[:, 0])
    first = np.interp(x, result.points[order, 0], result.density[0, order])
    true = np.abs(first - 1 - np.cos(8 * np.pi * x)).mean()
    assert found.worst_density_time == 0 and true < found.worst_density_error < 2 * true
    assert found.density_error < 0.01 and "last map" not in caplog.text
    assert fem_on.verify(case.replace({"time.end": 1e-4})).density_error > 0.03 and "last map" in caplog.text


def test_frames_that_finer_slices_lack_are_counted():
    case = LINE.replace({"model.tau": 0.1, "solver.slices": 2})
    assert fem_on.verify(case).frames_left_out > 0
    assert fem_on.verify(case.replace({"output.times": [0.025, 0.05, 0.075]})).frames_left_out == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"stimulant": lambda x: x[0]},
        {"domain": {"mesh": Mesh(np.array([[0.0], [0.5], [1.0]]), np.array([[0, 1], [1, 2]]))}},
    ],
)
def test_a_result_that_only_describes_its_case_is_refused(changes, tmp_path):
    fem_on.run(LINE.replace(changes), tmp_path)
    with pytest.raises(InputError, match="whole case"):
        fem_on.verify(tmp_path)
