"""Does planning pay? A group is released behind an island, with a patch of food on the other side.

Keller-Segel (KS) searchers climb the gradient where they are. They feel none there, and only spread out.
Optimal Navigation (ON) searchers plan over a horizon tau, and go round the island to the food.

    python demos/lake.py [FOLDER]
"""

import sys
from pathlib import Path

import fem_on

LAKE = Path(__file__).resolve().parents[1] / "meshes" / "lake.msh"
HORIZON = 0.01
SHOWN = (0, 0.003, 0.006, 0.01)


def lake(folder, accuracy=0.01):
    """The KS and the ON result."""
    case = fem_on.Case(
        domain={"file": LAKE},
        initial={"patches": [{"centre": [-0.44, 0.15], "sigma": 0.04}]},
        stimulant={"patches": [{"centre": [0.12, 0.13], "sigma": 0.1}]},
        model={"pe1": 2.5},
        time={"end": HORIZON},
        solver={"accuracy": accuracy},
    )
    ks = fem_on.run(case, out=f"{folder}/ks", overwrite=True)
    on = fem_on.run(case.replace({"model.tau": HORIZON}), out=f"{folder}/on", overwrite=True)
    return ks, on


def main(folder="results/lake"):
    ks, on = lake(folder)
    fem_on.plot({"Local (KS)": ks, "Planning (ON)": on}, folder, times=SHOWN)
    if fem_on.rank() == 0:
        print(f"Uptake by local gradients (KS): {ks.uptake:.3g}")
        print(f"Uptake with planning (ON):      {on.uptake:.3g}")
        print(f"Search efficiency, ON over KS:  {on.uptake / ks.uptake:.3g}")
        print(f"Pictures: {folder}/snapshots.png and {folder}/curves.png")
        print(f"ParaView: {folder}/ks/fields.pvd and {folder}/on/fields.pvd")


if __name__ == "__main__":
    main(*sys.argv[1:2])
