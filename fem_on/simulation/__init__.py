"""From a case to a result: choosing the mesh, building the solvers, and the time loop."""

from fem_on.simulation.loop import run
from fem_on.simulation.meshing import mesh_for

__all__ = ["mesh_for", "run"]
