"""Solves a window along its characteristics, which are the shortest paths through the habitat."""

from fem_on.solvers.navigation.paths.layout import Layout
from fem_on.solvers.navigation.paths.solver import PathWindows
from fem_on.solvers.navigation.paths.transit import Transit

__all__ = ["Layout", "PathWindows", "Transit"]
