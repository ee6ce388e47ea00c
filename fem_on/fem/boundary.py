"""The free-space potential on the walls, of charges on the walls."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.linalg import SuperLU, splu
from scipy.special import xlogy

from fem_on.arrays import Floats, Integers
from fem_on.fem.space import Space
from fem_on.runtime.stack import dolfinx

_GAUSS_POINTS = 3
_PAIRS_AT_ONCE = 200_000


class SingleLayer:
    """A Galerkin boundary-element operator, dense over the boundary alone and shared out by rows.

    Attributes:
        vertices: The owned vertices on the boundary, in the order that charges and potentials take.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        comm, first = space.comm, space.starts[space.comm.rank]
        facets = np.concatenate(comm.allgather(_exterior_facets(space)))
        indices, facets = np.unique(facets, return_inverse=True)
        self._facets = facets.reshape(-1, space.dim)
        self._owned = slice(*np.searchsorted(indices, [first, first + space.size]))
        self.vertices = indices[self._owned] - first
        self._points = np.concatenate(comm.allgather(space.points[self.vertices]))
        self._rows = np.array_split(np.arange(len(indices)), comm.size)[comm.rank]

    def __call__(self, charges: Floats) -> Floats:
        every = np.concatenate(self._space.comm.allgather(charges))
        if self._space.dim == 1:
            return -np.abs(self._points[self._owned] - self._points.T) @ every / 2
        density = self._mass.solve(every)
        # Quadrature leaves the matrix slightly unsymmetric, and the free energy needs symmetry.
        tested = density[self._rows] @ self._matrix
        tested[self._rows] += self._matrix @ density
        return self._mass.solve(self._space.add(tested) / 2)[self._owned]

    @cached_property
    def _lengths(self) -> Floats:
        return np.linalg.norm(np.diff(self._points[self._facets], axis=1)[:, 0], axis=1)

    @cached_property
    def _mass(self) -> SuperLU:
        values = self._lengths[:, None] * np.array([2, 1, 1, 2]) / 6
        pairs = (self._facets[:, [0, 0, 1, 1]].ravel(), self._facets[:, [0, 1, 0, 1]].ravel())
        return splu(coo_array((values.ravel(), pairs)).tocsc())

    @cached_property
    def _matrix(self) -> Floats:
        """This rank's rows of int int w_i(x) Phi(x - y) w_j(y): Gauss outside, exact inside."""
        count, facets = len(self._points), self._facets
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        shapes = np.column_stack([1 - nodes, 1 + nodes]) / 2
        ends = [csr_array((np.ones(len(f)), (f, np.arange(len(f)))), (count, len(f))) for f in facets.T]
        matrix = np.zeros((len(self._rows), count))
        near = np.flatnonzero(np.isin(facets, self._rows).any(axis=1))
        for chunk in np.array_split(near, 1 + len(near) * len(facets) // _PAIRS_AT_ONCE):
            for shape, weight in zip(shapes, weights / 2, strict=True):
                parts = self._hat_potentials(shape @ self._points[facets[chunk]])
                potentials = (ends[0] @ parts[0] + ends[1] @ parts[1]).T * (
                    weight * self._lengths[chunk, None]
                )
                for end in (0, 1):
                    mine = np.isin(facets[chunk, end], self._rows)
                    rows = np.searchsorted(self._rows, facets[chunk, end][mine])
                    np.add.at(matrix, rows, shape[end] * potentials[mine])
        return matrix

    def _hat_potentials(self, targets: Floats) -> tuple[Floats, Floats]:
        """At `targets`, the potential of each edge's two linear shape functions."""
        start, length = self._points[self._facets[:, 0]], self._lengths[:, None]
        tx, ty = ((self._points[self._facets[:, 1]] - start) / length).T[:, :, None]
        dx, dy = targets[:, 0] - start[:, :1], targets[:, 1] - start[:, 1:]
        a, across = -(dx * tx + dy * ty), np.abs(dx * ty - dy * tx)
        b = a + length
        ra, rb = a**2 + across**2, b**2 + across**2
        angle = np.arctan2(across * length, across**2 + a * b)
        whole = (xlogy(b, rb) - xlogy(a, ra)) / 2 - length + across * angle
        rising = ((xlogy(rb, rb) - xlogy(ra, ra) - length * (a + b)) / 4 - a * whole) / length
        # Far from a short edge that formula cancels, and the log is as good as linear along it.
        far = ra > 1e6 * length**2
        rising = np.where(far, whole / 2 + length**2 * (a + b) / (12 * (ra + rb)), rising)
        return (rising - whole) / (2 * np.pi), -rising / (2 * np.pi)


def _exterior_facets(space: Space) -> Integers:
    """The global vertices of this rank's boundary facets."""
    topology, dofmap = space.mesh.topology, space.V.dofmap
    topology.create_connectivity(space.dim - 1, space.dim)
    topology.create_connectivity(space.dim - 1, 0)
    corners = topology.connectivity(space.dim - 1, 0).array.reshape(-1, space.dim)
    dof = np.empty(space.size + dofmap.index_map.num_ghosts, dtype=np.int32)
    dof[topology.connectivity(space.dim, 0).array] = dofmap.list.ravel()
    local = dof[corners[dolfinx.mesh.exterior_facet_indices(topology)]]
    return dofmap.index_map.local_to_global(local.ravel()).reshape(-1, space.dim)
