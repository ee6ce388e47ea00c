"""What the series, the frames and the checkpoint hold of growth and of food that is eaten."""

import numpy as np
import pytest

import fem_on


@pytest.mark.parallel
def test_food_and_births_are_in_the_users_units_and_survive_resuming(shared_path):
    # An even population of 4 a km grows at 0.1 a day, so the food falls as exp(-2 (e^(0.1 t) - 1)).
    case = fem_on.Case(
        domain={"shape": "interval", "size": "5 km", "mesh_size": "1 km"},
        stimulant=3,
        units={"diffusivity": "2 km^2/day", "stimulant": "kg/km", "population": 20},
        model={"pe1": 1, "growth": "0.1 / day", "consumption": "0.05 km/day"},
        time={"end": "2 day"},
        solver={"accuracy": 0.001},
        output={"frames": 2},
        regions={"east": "x > 1.5"},
    )
    fem_on.run(case, shared_path)
    result = fem_on.run(case.replace({"time.end": "4 day"}), shared_path, resume=True)
    series = result.series
    gained = np.expm1(0.1 * series["time"])
    assert series["born"] == pytest.approx(20 * gained, rel=1e-3)
    assert series["mass"] == pytest.approx(20 + series["born"] - series["died"], rel=1e-10)
    assert series["food"] == pytest.approx(15 * np.exp(-2 * gained), rel=2e-3)
    assert series["food"] + series["eaten"] == pytest.approx(15, rel=1e-9)
    assert series["uptake_in_east"] == pytest.approx(series["uptake"] / 5)
    assert result.field("stimulant") == pytest.approx(series["food"][-1] / 5)
