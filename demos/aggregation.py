"""Searchers that attract each other gather in a lake with islands, with no food to guide them.

Pe2 times the mass is over twice the critical 8 pi, so attraction alone would collapse the population
to a point. Volume exclusion (omega) holds it as a swarm of finite size.

    python demos/aggregation.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import fem_on

LAKE = Path(__file__).resolve().parents[1] / "meshes" / "lake.msh"
TIMES = [0.0, 0.015, 0.03, 0.1]


def aggregation(folder, omega=0.25, accuracy=0.01):
    """The result, and the swarm's radius in each frame."""
    case = fem_on.Case(
        domain={"file": LAKE},
        model={"pe2": 60, "omega": omega},
        time={"end": TIMES[-1]},
        solver={"accuracy": accuracy},
        output={"times": TIMES},
    )
    result = fem_on.run(case, out=folder, overwrite=True)
    return result, radii(result)


def radii(result):
    """The root-mean-square distance of the searchers from their centre, in each frame."""
    shares = result.density * result.weights
    shares /= shares.sum(axis=1, keepdims=True)
    centres = shares @ result.points
    return np.sqrt(shares @ (result.points**2).sum(axis=1) - (centres**2).sum(axis=1))


def main(folder="results/aggregation"):
    result, radius = aggregation(folder)
    fem_on.plot(result, times=TIMES)
    if fem_on.rank() == 0:
        peak, mass = result.series["max_density"], result.series["mass"]
        print(f"Radius of the swarm: from {radius[0]:.3g} to {radius[-1]:.3g}")
        print(f"Peak density:        from {peak[0]:.3g} to {peak[-1]:.3g}")
        print(f"Change in mass:      {mass[-1] / mass[0] - 1:.0e}")
        print(f"Pictures: {folder}/snapshots.png and {folder}/curves.png")
        print(f"ParaView: {folder}/fields.pvd")


if __name__ == "__main__":
    main(*sys.argv[1:2])
