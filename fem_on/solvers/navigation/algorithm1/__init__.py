"""The paper's Algorithm 1: a second window solver, which shares no equations with the first."""

from fem_on.solvers.navigation.algorithm1.solver import RelaxedWindows

__all__ = ["RelaxedWindows"]
