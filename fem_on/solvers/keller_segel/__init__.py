"""Keller-Segel: edge-averaged finite elements and error-controlled implicit steps."""

from fem_on.solvers.keller_segel.steps import KellerSegel

__all__ = ["KellerSegel"]
