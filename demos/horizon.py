"""Could a survey tell how far ahead the searchers plan?

Planners in a lake with islands are counted at 150 stations on three occasions. The counts are synthetic. A
fit that starts from wrong values then estimates the horizon and the sensitivity, and tests for planning.

    python demos/horizon.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import fem_on

LAKE = Path(__file__).resolve().parents[1] / "meshes" / "lake.msh"
TRUTH = {"model.pe1": 0.3, "model.tau": 0.012}
TIMES = (0.01, 0.02, 0.04)


def survey(folder, case, stations):
    """Writes the design: stations at random places in the water, each visited at every time."""
    start = fem_on.run(case.replace({"model.tau": 0, "time.end": 1e-6}))
    places = np.random.default_rng(0).uniform(
        start.points.min(axis=0), start.points.max(axis=0), (4 * stations, 2)
    )
    places = places[np.isfinite(start.sample("density", places, 0))][:stations]
    if fem_on.rank() == 0:
        folder.mkdir(parents=True, exist_ok=True)
        rows = [(time, x, y) for time in TIMES for x, y in places]
        np.savetxt(folder / "design.csv", rows, "%.5f", ",", header="time,x,y", comments="")
    return folder / "design.csv"


def horizon(folder, stations=150, accuracy=0.03):
    """The fit to counts that were drawn with the values in TRUTH."""
    folder = Path(folder)
    case = fem_on.Case(
        domain={"file": LAKE},
        stimulant={"patches": [{"centre": [0.03, 0.03], "sigma": 0.08}]},
        model={"pe1": 0.2, "tau": 0.02},
        time={"end": TIMES[-1]},
        solver={"accuracy": accuracy},
        fit={
            "data": folder / "counts.csv",
            "kind": "counts",
            "free": list(TRUTH),
            "bounds": {"model.tau": [0.004, 0.04]},
        },
    )
    design, truth = survey(folder, case, stations), case.replace(TRUTH | {"solver.accuracy": accuracy / 3})
    fem_on.observe(truth, folder / "counts.csv", design=design, detection=10, overwrite=True)
    return fem_on.fit(case, folder, overwrite=True)


def main(folder="results/horizon"):
    found = horizon(folder)
    if fem_on.rank() == 0:
        for key, estimate in found.estimates.items():
            low, high = estimate.interval
            print(f"{key} = {estimate.value:.3g} ({low:.3g} to {high:.3g}); the truth is {TRUTH[key]:g}")
        print(found.planning.message)
        print(f"{found.runs} runs. Pictures: {folder}/fitted.png, residuals.png and profiles.png")


if __name__ == "__main__":
    main(*sys.argv[1:2])
