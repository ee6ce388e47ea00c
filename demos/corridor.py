"""A crowd that plans ahead (ON) leaves one room for another through a narrow corridor.

Nowhere may the density exceed rho_max, so a queue forms at the corridor's mouth. The stimulant
falls with the distance from a goal by the far wall.

    python demos/corridor.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import fem_on

ROOMS = Path(__file__).resolve().parents[1] / "meshes" / "rooms.msh"
RHO_MAX = 1.5


def corridor(folder, rho_max=RHO_MAX, accuracy=0.01):
    """The result, and the share of the crowd past the middle of the corridor in each frame."""
    case = fem_on.Case(
        domain={"file": ROOMS},
        stimulant="2 - hypot(x - 0.9, y)",
        initial="0.51 - 0.49*tanh((x + 0.25)/0.05)",
        model={"pe1": 20, "tau": 0.005, "rho_max": rho_max},
        time={"end": 0.1},
        solver={"accuracy": accuracy},
        regions={"beyond": "x > 0"},
    )
    result = fem_on.run(case, out=folder, overwrite=True)
    series = result.series
    return result, np.interp(result.times, series["time"], series["population_in_beyond"] / series["mass"])


def main(folder="results/corridor"):
    result, through = corridor(folder)
    fem_on.plot(result, times=[0, 0.015, 0.04, 0.1])
    if fem_on.rank() == 0:
        peak = result.series["max_density"].max()
        print(f"Share past the middle: from {through[0]:.0%} to {through[-1]:.0%}")
        print(f"Half are past it at:   t = {np.interp(0.5, through, result.times):.2g}")
        print(f"Peak density:          {peak:.6g}, with a limit of {RHO_MAX:g}")
        print(f"Pictures: {folder}/snapshots.png and {folder}/curves.png")
        print(f"ParaView: {folder}/fields.pvd")


if __name__ == "__main__":
    main(*sys.argv[1:2])
