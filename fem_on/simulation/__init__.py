"""From a case to a result: the time loop, and what it records and reports."""

from fem_on.resolution import mesh_for
from fem_on.simulation.running import run

__all__ = ["mesh_for", "run"]
