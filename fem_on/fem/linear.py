"""PETSc matrices and solvers, fed from and returning NumPy arrays."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import FemOnError, InputError, SolveError
from fem_on.runtime.stack import PETSc

type Options = Mapping[str, Any]

SOLVER_NAMES = ("step", "spacetime", "krylov", "transport", "terminal", "poisson")
# Options with no solver's name in front go to the one linear system that each model has.
_MAIN_SOLVERS = ("step", "spacetime")
# PETSc's own factorisation has the quicker triangular solves; MUMPS wins once the fronts are large.
_MUMPS_FROM = 30_000
_ITERATIVE_FROM = 2_000_000

MULTIGRID: Options = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_coarse_eq_limit": 400,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class LinearFailure(SolveError):
    """A linear solve broke down or ran out of iterations; the caller may try another way."""


class Workshop:
    """Keeps the PETSc objects of one run, counts their work and destroys them together.

    Destruction is collective, so it cannot be left to each rank's garbage collector.

    Attributes:
        heartbeat: Solvers call this between iterations. It may save the run, or raise to stop it.
        warnings: What the solvers have to tell the user, one message a topic.
        fill: Entries in a row of the last space-time factor, for each time level; 0 before there is one.
    """

    def __init__(self, comm: Any, method: str = "auto", options: Options | None = None) -> None:
        self.comm = comm
        self.method = method
        self.counts: Counter[str] = Counter()
        self.heartbeat: Callable[[], None] = lambda: None
        self.fill = 0.0
        self.warnings: dict[str, str] = {}
        self._options = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self._used: set[str] = set()
        self._owned: list[Any] = []

    def keep[T](self, item: T) -> T:
        self._owned.append(item)
        return item

    def release(self, *items: Any) -> None:
        for item in items:
            self._owned = [kept for kept in self._owned if kept is not item]
            item.destroy()

    def close(self, error: type[BaseException] | None = None) -> None:
        """Destroys everything, unless an `error` on this rank alone may rule out a collective call."""
        if error is not None and not issubclass(error, FemOnError) and self.comm.size > 1:
            return
        while self._owned:
            self._owned.pop().destroy()

    @property
    def unused_options(self) -> list[str]:
        return sorted(set(self._options) - self._used)

    def iterative(self, unknowns: int) -> bool:
        """Whether a system on the mesh is solved without a global factorisation."""
        return self.method == "iterative" or (self.method == "auto" and unknowns >= _ITERATIVE_FROM)

    def factorisation(self, kind: str, unknowns: int) -> Options:
        """Options for a direct solve of `kind` "lu" or "cholesky"."""
        if self.comm.size == 1 and unknowns < _MUMPS_FROM:
            return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_ordering_type": "nd", **_ANY_PIVOT}
        return mumps(kind)

    @contextmanager
    def configured(self, name: str, defaults: Options) -> Iterator[None]:
        """Holds one solver's options in PETSc's database: ours, under the case's, under PETSC_OPTIONS."""
        chosen = {}
        for key in self._options:
            if key.startswith(f"{name}_"):
                chosen[key.removeprefix(f"{name}_")] = key
            elif name in _MAIN_SOLVERS and key.split("_")[0] not in SOLVER_NAMES:
                chosen.setdefault(key, key)
        prefix = f"fem_on_{name}_"
        database: Any = PETSc.Options(prefix)
        options = {**defaults, **{short: self._options[key] for short, key in chosen.items()}}
        added = [key for key in options if not database.hasName(key)]
        for key in added:
            database[key] = options[key]
        try:
            yield
        except PETSc.Error as error:
            if not chosen:
                raise
            cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            raise InputError(
                f"PETSc cannot use {', '.join(chosen.values())} in [solver.petsc]: {cause}"
            ) from None
        finally:
            self._used |= {key for short, key in chosen.items() if PETSc.Options().used(prefix + short)}
            for key in added:
                del database[key]


# Densities span hundreds of decades, and a small pivot is no sign of trouble.
_ANY_PIVOT = {"pc_factor_zeropivot": 1e-300}


def mumps(kind: str) -> dict[str, Any]:
    return {
        "ksp_type": "preonly",
        "pc_type": kind,
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 50,
        # Our matrices are definite or diagonally dominant: neither pivoting nor scaling is needed.
        "mat_mumps_cntl_1": 0.0,
        "mat_mumps_icntl_8": 0,
    }


class Matrix:
    """A square distributed matrix with a fixed pattern, given by global indices, and changing values."""

    def __init__(self, shop: Workshop, size: int, rows: Integers, columns: Integers, definite: bool = False):
        self._definite = definite
        self.mat = PETSc.Mat().create(shop.comm)
        self.mat.setSizes(((size, None), (size, None)))
        self.mat.setType("aij")
        self.mat.setPreallocationCOO(
            rows.astype(PETSc.IntType).ravel(), columns.astype(PETSc.IntType).ravel()
        )
        shop.keep(self)

    def set(self, values: Floats) -> None:
        self.mat.setValuesCOO(np.ascontiguousarray(values).ravel())
        if self._definite:
            self.mat.setOption(PETSc.Mat.Option.SPD, True)

    def destroy(self) -> None:
        self.mat.destroy()


class Solver:
    """A KSP on `mat`, which notices for itself when the values change."""

    def __init__(self, shop: Workshop, name: str, mat: Any, defaults: Options, preconditioner: Any = None):
        self._shop, self._name, self._defaults = shop, name, defaults
        self.ksp = PETSc.KSP().create(shop.comm)
        self.ksp.setOptionsPrefix(f"fem_on_{name}_")
        self.ksp.setOperators(mat)
        if preconditioner is not None:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(preconditioner)
        self._x, self._b = mat.createVecs()
        self._fresh = True
        shop.keep(self)
        with shop.configured(name, defaults):
            self.ksp.setFromOptions()

    def __call__(self, rhs: Floats, settle: bool = False, transpose: bool = False) -> Floats:
        """The solution or, with `settle`, what was reached when the iterations ran out."""
        self._b.array_w[:] = rhs.ravel()
        solve = self.ksp.solveTranspose if transpose else self.ksp.solve
        if self._fresh:
            # Factorisations and multigrid read their options only when they are set up.
            with self._shop.configured(self._name, self._defaults):
                solve(self._b, self._x)
            self._fresh = False
        else:
            solve(self._b, self._x)
        self._shop.counts[f"{self._name}_iterations"] += self.ksp.getIterationNumber()
        self._shop.counts[f"{self._name}_solves"] += 1
        reason = self.ksp.getConvergedReason()
        if reason < 0 and not (settle and reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT):
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise LinearFailure(f"the {self._name} linear solve ended with {names[reason]}")
        return self._x.array_r.reshape(rhs.shape).copy()

    def fill(self) -> float:
        """The mean number of entries in a row of the factor, or 0 if the solver has none."""
        if self.ksp.pc.getType() not in ("lu", "cholesky"):
            return 0.0
        factor = self.ksp.pc.getFactorMatrix()
        return self._shop.comm.bcast(factor.getInfo()["nz_used"] / factor.getSize()[0])

    def destroy(self) -> None:
        for item in (self.ksp, self._x, self._b):
            item.destroy()


class _Callback:
    """Lets PETSc use a function of arrays as a matrix or a preconditioner."""

    def __init__(self) -> None:
        self.function: Callable[[Floats], Floats] = lambda x: x
        self.failure: BaseException | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        try:
            y.array_w[:] = self.function(x.array_r).ravel()
        except BaseException as failure:
            # An exception cannot cross PETSc cleanly: end the iteration, and raise it afterwards.
            if not isinstance(failure, FemOnError):
                raise
            self.failure = failure
            y.array_w[:] = np.nan

    apply = mult


class Krylov:
    """Flexible GMRES on an operator and a preconditioner given as functions."""

    def __init__(self, shop: Workshop, size: int, restart: int = 40) -> None:
        self._shop = shop
        self._operator, self._preconditioner = _Callback(), _Callback()
        self._mat = shop.keep(PETSc.Mat().createPython(((size, None),) * 2, self._operator, comm=shop.comm))
        self._mat.setUp()
        defaults = {"ksp_type": "fgmres", "ksp_gmres_restart": restart}
        self._solver = Solver(shop, "krylov", self._mat, defaults, self._preconditioner)

    @property
    def iterations(self) -> int:
        return self._solver.ksp.getIterationNumber()

    def __call__(
        self,
        operator: Callable[[Floats], Floats],
        preconditioner: Callable[[Floats], Floats],
        rhs: Floats,
        rtol: float,
        most: int,
        settle: bool = False,
    ) -> Floats:
        self._operator.function = lambda x: operator(x.reshape(rhs.shape))
        self._preconditioner.function = lambda x: preconditioner(x.reshape(rhs.shape))
        self._solver.ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=most)
        try:
            return self._solver(rhs, settle)
        finally:
            for callback in (self._preconditioner, self._operator):
                failure, callback.failure = callback.failure, None
                if failure is not None:
                    raise failure

    def release(self) -> None:
        self._shop.release(self._solver, self._mat)


class PairMatrix:
    """A matrix of 2 x 2 blocks on a fixed pattern of local rows and global columns."""

    def __init__(self, shop: Workshop, indptr: Integers, columns: Integers) -> None:
        self._pattern = indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType)
        size = (2 * (len(indptr) - 1), None)
        self.mat = PETSc.Mat().createBAIJ((size, size), 2, csr=self._pattern, comm=shop.comm)
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        shop.keep(self)

    def set(self, blocks: Floats) -> None:
        """Takes four values for each block, row by row."""
        self.mat.setValuesBlockedCSR(*self._pattern, blocks)
        self.mat.assemble()

    def destroy(self) -> None:
        self.mat.destroy()
