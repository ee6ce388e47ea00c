"""A preconditioner for the Newton system of a window that needs only solves in space."""

import numpy as np

from fem_on.arrays import Floats
from fem_on.fem.linear import MULTIGRID, Matrix, Options, PairMatrix, Solver, Workshop
from fem_on.solvers.window.equations import Equations

_INCOMPLETE = {"pc_type": "ilu", "pc_factor_levels": 1}
_COMPLETE = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}


class Sweeps:
    """Block elimination in time: forward through the slices, one elliptic solve, and backward.

    Eliminating a slice leaves a dense block at the next node. It is replaced by the stiffness
    accumulated so far, cut where the slice is empty. While nothing empties this is continuity
    forward, M / E + tau K(mean density) at the end, and Hamilton-Jacobi backward.

    Each rank factorises its own part of a slice, incompletely unless `exact`.
    """

    def __init__(self, equations: Equations, shop: Workshop, exact: bool) -> None:
        self._equations, self._shop = equations, shop
        transport, space = equations.transport, equations.space
        slices = range(equations.levels - 1)
        self._blocks = [PairMatrix(shop, transport.indptr, transport.pattern[1]) for _ in slices]
        self._ahead = [Matrix(shop, space.size, *transport.pattern) for _ in slices]
        self._terminal = Matrix(shop, space.size, *transport.pattern, definite=True)
        self._x, self._y = map(shop.keep, self._terminal.mat.createVecs())
        options: Options = _COMPLETE if exact else _INCOMPLETE
        if space.comm.size > 1:
            options = {f"sub_{key}": value for key, value in options.items()}
            options = {"pc_type": "asm", "pc_asm_overlap": 4 if exact else 1, **options}
        options = {"ksp_type": "preonly", **options}
        self._solvers = [Solver(shop, "transport", block.mat, options) for block in self._blocks]
        elliptic = shop.factorisation("cholesky", space.vertices)
        if shop.iterative(space.vertices):
            elliptic = {"ksp_type": "preonly", **MULTIGRID}
        self._solvers.append(Solver(shop, "terminal", self._terminal.mat, elliptic))

    def update(self, compliance: Floats) -> None:
        equations, transport = self._equations, self._equations.transport
        diagonal, mass = transport.diagonal, equations.space.mass
        self._compliance = compliance[-1]
        accumulated = equations.stiffness[0]
        for j, half in enumerate(equations.half[:-1]):
            block = np.zeros((len(accumulated), 4))
            block[:, 0] = accumulated
            block[:, 1] = half * equations.transpose()[j]
            block[:, 2] = half * equations.advection[j]
            block[diagonal, 1:3] -= mass[:, None]
            block[diagonal, 3] = -mass * compliance[j]
            self._blocks[j].set(block)
            ahead = half * equations.advection[j + 1]
            ahead[diagonal] += mass
            self._ahead[j].set(ahead)

            passed = transport.ghosted(mass / (mass + compliance[j] * accumulated[diagonal]))
            accumulated = accumulated * np.minimum(passed[transport.rows], passed[transport.columns])
            accumulated[diagonal] -= transport.row_sums(accumulated)
            accumulated += equations.stiffness[j + 1]
        accumulated[diagonal] += mass / self._compliance
        self._terminal.set(accumulated)

    def __call__(self, rhs: Floats) -> Floats:
        loads = np.ascontiguousarray(rhs.transpose(1, 2, 0))
        for j, ahead in enumerate(self._ahead):
            self._x.array_w[:] = self._solvers[j](loads[j])[:, 1]
            ahead.mat.multTranspose(self._x, self._y)
            loads[j + 1, :, 0] -= self._y.array_r
        step = np.empty_like(rhs)
        phi, y = step
        phi[-1] = self._solvers[-1](loads[-1, :, 0] - rhs[1, -1] / self._compliance)
        y[-1] = -(rhs[1, -1] / self._equations.space.mass + phi[-1]) / self._compliance
        for j in reversed(range(len(self._ahead))):
            self._x.array_w[:] = phi[j + 1]
            self._ahead[j].mat.mult(self._x, self._y)
            loads[j, :, 1] -= self._y.array_r
            step[:, j] = self._solvers[j](loads[j]).T
        return step

    def release(self) -> None:
        self._shop.release(*self._solvers, *self._blocks, *self._ahead, self._terminal, self._x, self._y)
