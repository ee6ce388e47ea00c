"""The errors a user may meet. Each message names the cause and the mend."""

import errno

_PETSC_ERR_MEM = 55


class FemOnError(Exception):
    """Base class. Under MPI these are raised on every rank together."""

    exit_code = 1


class InputError(FemOnError):
    """A case, file or argument cannot be used."""

    exit_code = 2


class SolveError(FemOnError):
    """A solve did not converge, or its answer cannot be trusted."""

    exit_code = 3

    def __init__(self, cause: str = "", mend: str | None = None) -> None:
        """`mend` is a sentence that says what to try. Without one, a caller may add its own."""
        super().__init__(f"{cause.rstrip('.')}. {mend}" if mend else cause)
        self.cause, self.mend = cause, mend


class OutOfMemory(FemOnError, MemoryError):
    """A solver could not get the memory that it needs."""

    def __str__(self) -> str:
        return (
            f"out of memory{''.join(f' in {where}' for where in self.args)}. Use a coarser mesh, a larger "
            'solver.accuracy or solver.linear = "iterative", or give the run more memory.'
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an exception of Python, the system, PETSc or DOLFINx means that memory ran out."""
    return (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or getattr(error, "ierr", None) == _PETSC_ERR_MEM
        or f"PETSc error code is: {_PETSC_ERR_MEM}," in str(error)
    )


class Interrupted(FemOnError):
    """A signal stopped the run, after its state was saved."""

    exit_code = 130
