"""The errors a user may meet. Each message names the cause and the mend."""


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
        super().__init__(f"{cause} {mend}" if mend else cause)
        self.cause, self.mend = cause, mend


class Interrupted(FemOnError):
    """A signal stopped the run, after its state was saved."""

    exit_code = 130
