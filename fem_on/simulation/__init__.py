"""From a case to a result: choosing the mesh, building the solvers, and the time loop."""

from fem_on.simulation.meshing import mesh_for
from fem_on.simulation.running import run

__all__ = ["mesh_for", "run"]
