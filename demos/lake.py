"""Does planning pay? Searchers spread over a lake look for a patch of food among its islands.

Keller-Segel (KS) searchers climb the gradient where they are, and feel the patch only from close by.
Optimal Navigation (ON) searchers plan over a horizon tau, and so come for it from further away.

    python demos/lake.py [FOLDER]
"""

import sys
from pathlib import Path

import fem_on
from fem_on.runtime.stack import MPI

LAKE = Path(__file__).resolve().parents[1] / "meshes" / "lake.msh"


def lake(folder, accuracy=0.01):
    """The KS and the ON result."""
    case = fem_on.Case(
        domain={"file": LAKE},
        stimulant={"patches": [{"centre": [0.03, 0.03], "sigma": 0.06}]},
        model={"pe1": 0.27},
        time={"end": 0.2},
        solver={"accuracy": accuracy},
    )
    ks = fem_on.run(case, out=f"{folder}/ks", overwrite=True)
    on = fem_on.run(case.replace({"model.tau": 0.005}), out=f"{folder}/on", overwrite=True)
    return ks, on


def main(folder="results/lake"):
    ks, on = lake(folder)
    fem_on.plot({"KS": ks, "ON": on}, folder, times=[0, 0.05, 0.2])
    if MPI.COMM_WORLD.rank == 0:
        print(f"Uptake by local gradients (KS): {ks.uptake:.3g}")
        print(f"Uptake with planning (ON):      {on.uptake:.3g}")
        print(f"Search efficiency, ON over KS:  {on.uptake / ks.uptake:.3g}")
        print(f"Pictures: {folder}/snapshots.png and {folder}/curves.png")
        print(f"ParaView: {folder}/ks/fields.pvd and {folder}/on/fields.pvd")


if __name__ == "__main__":
    main(*sys.argv[1:2])
