"""Preconditioners for the Newton system of a window that need only solves in space.

Both eliminate in time: forward through the slices, one elliptic solve at the end, and backward.
Each rank factorises its own part of a slice, incompletely unless `exact`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.linalg.context import MULTIGRID, SolverContext
from fem_on.linalg.linear import Matrix, PairMatrix, Solver
from fem_on.solvers.navigation.slices.equations import Equations

# These, and each class's limits below, decide the cost and not the answer.
_CELLS_A_LEVEL_OF_FILL = 6
# The cells by which the ranks' parts overlap, where each is factorised exactly.
_EXACT_OVERLAP = 6


class TimeElimination(ABC):
    # The most levels of fill in an incomplete factor, and the vertices from which multigrid is used.
    _MOST_FILL: int
    _MULTIGRID_FROM: float

    def __init__(self, equations: Equations, context: SolverContext, exact: bool) -> None:
        self._equations, self._context = equations, context
        transport, space = equations.transport, equations.space
        self._mass, self._diagonal = space.mass, transport.diagonal
        self._blocks = [self._block() for _ in range(equations.levels - 1)]
        self._ahead = [Matrix(context, space.size, *transport.pattern) for _ in self._blocks]
        self._terminal = Matrix(context, space.size, *transport.pattern, definite=True)
        self._x, self._y = map(context.keep, self._terminal.mat.createVecs())

        # The further searchers go in a slice, the more cells an incomplete factor must span.
        fill = int(np.clip(round(equations.cells_crossed / _CELLS_A_LEVEL_OF_FILL), 1, self._MOST_FILL))
        options: dict[str, Any] = {"pc_type": "lu"} if exact else {"pc_type": "ilu", "pc_factor_levels": fill}
        options |= {"pc_factor_mat_ordering_type": "nd" if exact else "rcm", "pc_factor_zeropivot": 1e-300}
        if space.comm.size > 1:
            options = {f"sub_{key}": value for key, value in options.items()}
            options |= {"pc_type": "asm", "pc_asm_overlap": _EXACT_OVERLAP if exact else 2 * fill}
        self._solvers = [
            Solver(context, "transport", b.mat, {"ksp_type": "preonly", **options}) for b in self._blocks
        ]
        elliptic = context.factorisation("cholesky", space.vertices)
        if context.iterative(space.vertices) or space.vertices >= self._MULTIGRID_FROM:
            elliptic = {"ksp_type": "preonly", **MULTIGRID}
        self._elliptic = Solver(context, "terminal", self._terminal.mat, elliptic)

    def update(self, compliance: Floats) -> None:
        self._compliance = compliance[-1]
        for j, ahead in enumerate(self._ahead):
            values = self._equations.half[j] * self._equations.advection[j + 1]
            values[self._diagonal] += self._mass
            ahead.set(values)
        accumulated = self._set_blocks(compliance)
        accumulated[self._diagonal] += self._mass / self._compliance
        self._terminal.set(accumulated)

    def __call__(self, rhs: Floats) -> Floats:
        loads, step = rhs.copy(), np.empty_like(rhs)
        for j, ahead in enumerate(self._ahead):
            step[1, j] = self._x.array_w[:] = self._forward(j, loads[:, j])
            ahead.mat.multTranspose(self._x, self._y)
            loads[0, j + 1] -= self._y.array_r
        step[0, -1] = self._elliptic(loads[0, -1] - loads[1, -1] / self._compliance)
        step[1, -1] = -(loads[1, -1] / self._mass + step[0, -1]) / self._compliance
        for j in reversed(range(len(self._ahead))):
            self._x.array_w[:] = step[0, j + 1]
            self._ahead[j].mat.mult(self._x, self._y)
            loads[1, j] -= self._y.array_r
            self._backward(j, loads[:, j], step[:, j])
        return step

    def release(self) -> None:
        matrices = (*self._blocks, *self._ahead, self._terminal)
        self._context.release(*self._solvers, self._elliptic, *matrices, self._x, self._y)

    @abstractmethod
    def _block(self) -> Any: ...

    @abstractmethod
    def _set_blocks(self, compliance: Floats) -> Floats:
        """Fills in each slice's matrix, and returns the stiffness that reaches the last node."""

    @abstractmethod
    def _forward(self, j: int, load: Floats) -> Floats:
        """The slice's step in density."""

    @abstractmethod
    def _backward(self, j: int, load: Floats, step: Floats) -> None:
        """Completes the slice's `step`."""


class Segregated(TimeElimination):
    """While nothing empties: continuity forward, M / E + tau K(mean density), Hamilton-Jacobi backward."""

    _MOST_FILL, _MULTIGRID_FROM = 6, 30_000

    def _block(self) -> Matrix:
        return Matrix(self._context, len(self._mass), *self._equations.transport.pattern)

    def _set_blocks(self, compliance: Floats) -> Floats:
        for j, block in enumerate(self._blocks):
            values = self._equations.half[j] * self._equations.advection[j]
            values[self._diagonal] -= self._mass
            block.set(values)
        return self._equations.stiffness.sum(axis=0)

    def _forward(self, j: int, load: Floats) -> Floats:
        return self._solvers[j](load[0], transpose=True)

    def _backward(self, j: int, load: Floats, step: Floats) -> None:
        step[0] = self._solvers[j](load[1])


class Coupled(TimeElimination):
    """Solves for a slice's value and density together, as they must be where the density is at a bound.

    Eliminating a slice leaves a dense block at the next node. It is replaced by the stiffness
    accumulated so far, cut where the slice is empty.
    """

    # Multigrid copes badly with the contrast between full and empty regions.
    _MOST_FILL, _MULTIGRID_FROM = 2, np.inf

    def _block(self) -> PairMatrix:
        transport = self._equations.transport
        return PairMatrix(self._context, transport.indptr, transport.pattern[1])

    def _set_blocks(self, compliance: Floats) -> Floats:
        equations, transport = self._equations, self._equations.transport
        diagonal, mass = self._diagonal, self._mass
        accumulated = equations.stiffness[0]
        for j, half in enumerate(equations.half[:-1]):
            block = np.zeros((len(accumulated), 4))
            block[:, 0] = accumulated
            block[:, 1] = half * equations.transpose()[j]
            block[:, 2] = half * equations.advection[j]
            block[diagonal, 1:3] -= mass[:, None]
            block[diagonal, 3] = -mass * compliance[j]
            self._blocks[j].set(block)

            passed = transport.ghosted(mass / (mass + compliance[j] * accumulated[diagonal]))
            accumulated = accumulated * np.minimum(passed[transport.rows], passed[transport.columns])
            accumulated[diagonal] -= transport.row_sums(accumulated)
            accumulated += equations.stiffness[j + 1]
        return accumulated

    def _forward(self, j: int, load: Floats) -> Floats:
        return self._solvers[j](load.T)[:, 1]

    def _backward(self, j: int, load: Floats, step: Floats) -> None:
        step[:] = self._solvers[j](load.T).T
