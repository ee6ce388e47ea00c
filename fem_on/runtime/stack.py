"""MPI, PETSc and DOLFINx, imported in the order they need. Import them from here."""

from contextlib import suppress

with suppress(ModuleNotFoundError):
    import dolfinx_solver  # noqa: F401  # the wheel's bootstrap; conda-forge has none

from mpi4py import MPI  # isort: skip
import dolfinx  # isort: skip
from petsc4py import PETSc  # isort: skip

__all__ = ["MPI", "PETSc", "dolfinx"]
