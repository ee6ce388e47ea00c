import numpy as np
import pytest
from problems import make, solve

from fem_on.case import resolve
from fem_on.model import timeline


def test_a_run_and_its_trial_meshes_share_one_timeline(monkeypatch):
    calls, original = [], timeline.timeline_of
    monkeypatch.setattr(timeline, "timeline_of", lambda *parts: calls.append(1) or original(*parts))
    solve("interval", "exp(-(x - t)**2/0.01)", end=0.1, solver={"accuracy": 0.1})
    assert len(calls) == 1


@pytest.mark.parametrize("centre", [(0.13, -0.31), (-0.4, 0.22)])
def test_a_pulse_on_a_small_spot_is_found(centre):
    spot = "((x - {})**2 + (y - {})**2 < 2e-4)".format(*centre)
    problem = resolve(make("square", f"{spot}*(1 + (t > 0.5)*(t < 0.51))", end=1.0))
    np.testing.assert_allclose(
        timeline.timeline_for(problem, problem.stimulant).changes, [0.5, 0.51], atol=1e-9
    )
