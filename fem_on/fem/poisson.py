"""The signal S2, from -lap S2 = rho under each kind of wall."""

from importlib import import_module
from typing import Any

import numpy as np
import ufl

from fem_on.arrays import Floats, Integers
from fem_on.fem.boundary import SingleLayer
from fem_on.fem.linear import MULTIGRID, Solver, Workshop
from fem_on.fem.space import Space
from fem_on.runtime.jit import compile_form
from fem_on.runtime.stack import PETSc


class Poisson:
    """The symmetric operator G that takes a density to its signal. Set up once, applied often.

    `free-space` is the James-Lackner method: a solve with zero boundary values leaves a flux
    through the walls, whose single-layer potential gives the true boundary values.
    """

    def __init__(self, space: Space, walls: str, shop: Workshop) -> None:
        self.space, self.walls, self._shop = space, walls, shop
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        form = compile_form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self._stiffness = shop.keep(import_module("dolfinx.fem.petsc").assemble_matrix(form))
        self._stiffness.assemble()
        self._x, self._y = map(shop.keep, self._stiffness.createVecs())
        if walls == "neumann":
            self._fixed = _one_vertex_a_piece(space)
        else:
            self._layer = SingleLayer(space)
            self._fixed = self._layer.vertices
        self._solve = self._solver(self._matrix(0.0, self._fixed))
        self._screened: tuple[float, Any, Solver] | None = None

    def __call__(self, density: Floats) -> Floats:
        space = self.space
        if self.walls == "neumann":
            signal = self._solve_inside(space.mass * (density - space.piece_means(density)))
            return signal - space.piece_means(signal)
        source = space.mass * density
        inside = self._solve_inside(source)
        if self.walls == "dirichlet":
            return inside
        on_walls = np.zeros(space.size)
        on_walls[self._fixed] = self._layer((source - self._laplacian(inside))[self._fixed])
        return inside + on_walls - self._solve_inside(self._laplacian(on_walls))

    def screened(self, source: Floats, screening: float) -> Floats:
        """The solution of (screening - lap) s = source, with no flux unless the walls absorb."""
        fixed = self._fixed if self.walls == "dirichlet" else self._fixed[:0]
        if self._screened is None:
            matrix = self._matrix(screening, fixed)
            self._screened = (screening, matrix, self._solver(matrix))
        elif self._screened[0] != screening:
            fresh = self._matrix(screening, fixed)
            fresh.copy(self._screened[1], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._shop.release(fresh)
            self._screened = (screening, *self._screened[1:])
        load = self.space.mass * source
        load[fixed] = 0.0
        return self._screened[2](load)

    def _solve_inside(self, load: Floats) -> Floats:
        load = load.copy()
        load[self._fixed] = 0.0
        return self._solve(load)

    def _laplacian(self, values: Floats) -> Floats:
        self._x.array_w[:] = values
        self._stiffness.mult(self._x, self._y)
        return self._y.array_r.copy()

    def _matrix(self, screening: float, fixed: Integers) -> Any:
        matrix = self._shop.keep(self._stiffness.copy())
        self._x.array_w[:] = screening * self.space.mass
        matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        matrix.zeroRowsColumns((fixed + self.space.starts[self.space.comm.rank]).astype(PETSc.IntType), 1.0)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def _solver(self, matrix: Any) -> Solver:
        shop, unknowns = self._shop, self.space.vertices
        krylov = {"ksp_type": "cg", "ksp_rtol": 1e-12, **MULTIGRID}
        options = krylov if shop.iterative(unknowns) else shop.factorisation("cholesky", unknowns)
        return Solver(shop, "poisson", matrix, options)


def _one_vertex_a_piece(space: Space) -> Integers:
    """Fixing these removes the Laplacian's null space."""
    pieces, first = np.unique(space.pieces, return_index=True)
    taken = np.concatenate([pieces[:0], *space.comm.allgather(pieces)[: space.comm.rank]])
    return first[~np.isin(pieces, taken)]
