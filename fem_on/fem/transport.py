"""The transport form, from which every matrix of both models is made.

    T(w, a, b) = int w grad a . grad b dx

Fixing w = mu gives the weighted stiffness K(mu); fixing a = phi and testing with w gives the
advection matrix A(phi), and the Hamiltonian H(phi) = A(phi) phi / 2. DOLFINx assembles the form's
element tensors once. Each matrix is then a sparse contraction, done for all time slices at once.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_on.arrays import Floats, Integers
from fem_on.fem import forms
from fem_on.fem.halo import Halo
from fem_on.fem.space import Space
from fem_on.runtime.stack import dolfinx


class Transport:
    """The owned rows of the P1 sparsity pattern, and the values of matrices on it.

    Attributes:
        rows, columns: The local indices of each entry; columns past the owned ones are ghosts.
        pattern: The global row and column of each entry.
        diagonal: Where each row's diagonal entry is.
        stiffness: The values of K(1).
        ghosted: Extends owned values to all local indices.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        cells, self._stiffness, self._gradients = _cells_round_owned_vertices(space)
        first, size = space.starts[space.comm.rank], space.size
        owned = (cells >= first) & (cells < first + size)
        ghosts = np.unique(cells[~owned])
        # The mesh's own copy of the communicator keeps these messages apart from the caller's.
        self.ghosted = Halo(space.mesh.comm, space.starts, ghosts)
        self.width = size + len(ghosts)
        self._cells = np.where(owned, cells - first, size + np.searchsorted(ghosts, cells))

        # One row of an element matrix for each owned corner of a cell.
        self._cell, self._corner = np.nonzero(owned)
        keys = self._cells[owned][:, None] * self.width + self._cells[self._cell]
        unique, slots = np.unique(keys, return_inverse=True)
        self._slots = slots.reshape(keys.shape)
        self.rows, self.columns = np.divmod(unique, max(self.width, 1))
        indices = np.concatenate([np.arange(first, first + size), ghosts])
        self.pattern = indices[self.rows], indices[self.columns]
        self.indptr = np.searchsorted(self.rows, np.arange(size + 1))
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.stiffness = self._sum_into_entries(self._stiffness[self._cell, self._corner])

    def weighted_stiffness(self, weights: Floats) -> Floats:
        """The values of K(w) for each row of ghosted `weights`."""
        return (self._stiffness_tensor @ weights.T).T

    def advection(self, potentials: Floats) -> Floats:
        """The values of A(phi) for each row of ghosted `potentials`."""
        return (self._advection_tensor @ potentials.T).T

    def advection_transposed(self, potentials: Floats) -> Floats:
        return (self._transposed_tensor @ potentials.T).T

    def row_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.indptr[:-1], axis=-1)

    def gradient(self, values: Floats) -> Floats:
        """The gradient of an owned field, projected onto the vertices with lumped mass."""
        on_cells = np.einsum("cak,ca->ck", self._gradients, self.ghosted(values)[self._cells])
        vertex = self._cells[self._cell, self._corner]
        sums = [np.bincount(vertex, part, self.space.size) for part in on_cells[self._cell].T]
        return np.column_stack(sums) / ((self.space.dim + 1) * self.space.mass[:, None])

    def stack(self, count: int) -> csr_array:
        """A block-diagonal matrix of `count` copies of the pattern, for the caller to fill."""
        blocks = np.arange(count)[:, None]
        entries = len(self.rows)
        index = np.int32 if count * max(entries, self.width) < 2**31 else np.int64
        indices = (self.columns + blocks * self.width).ravel().astype(index)
        indptr = np.append(self.indptr[:-1] + blocks * entries, count * entries).astype(index)
        shape = (count * self.space.size, count * self.width)
        return csr_array((np.zeros(len(indices)), indices, indptr), shape=shape)

    def _sum_into_entries(self, values: Floats) -> Floats:
        return np.bincount(self._slots.ravel(), values.ravel(), len(self.rows)).astype(float)

    def _tensor(self, values: Floats) -> csr_array:
        """The map from a coefficient to matrix values; `values` is indexed (row, column, coefficient)."""
        corners = self.space.dim + 1
        shape = (len(self._cell), corners, corners)
        entries = np.broadcast_to(self._slots[:, :, None].astype(np.int32), shape).ravel()
        vertices = np.broadcast_to(self._cells[self._cell][:, None, :].astype(np.int32), shape).ravel()
        # The undifferentiated factor enters through its mean over the cell.
        data = np.broadcast_to(values / corners, shape).ravel()
        return csr_array((data, (entries, vertices)), shape=(len(self.rows), self.width))

    @cached_property
    def _stiffness_tensor(self) -> csr_array:
        return self._tensor(self._stiffness[self._cell, self._corner][:, :, None])

    @cached_property
    def _advection_tensor(self) -> csr_array:
        return self._tensor(self._stiffness[self._cell])

    @cached_property
    def _transposed_tensor(self) -> csr_array:
        return self._tensor(self._stiffness[self._cell, self._corner][:, None, :])


def _cells_round_owned_vertices(space: Space) -> tuple[Integers, Floats, Floats]:
    """Global vertices, element stiffness and integrated basis gradients of each cell that touches this rank.

    With these a rank holds its rows whole, and no matrix entry is ever sent.
    """
    corners = space.dim + 1
    broken = dolfinx.fem.functionspace(space.mesh, ("Discontinuous Lagrange", 1))
    dofs = broken.dofmap.list
    matrix = dolfinx.fem.assemble_matrix(forms.bound(forms.stiffness, broken))
    blocks = matrix.data.reshape(-1, corners)[dofs]
    stiffness = np.take_along_axis(blocks, np.argsort(np.argsort(dofs))[:, None, :], axis=2)
    slopes = [dolfinx.fem.assemble_vector(forms.bound(forms.slope, broken, k)) for k in range(space.dim)]
    gradients = np.stack([slope.array[dofs] for slope in slopes], axis=-1)

    dofmap = space.V.dofmap
    cells = dofmap.index_map.local_to_global(dofmap.list.ravel()).reshape(-1, corners)
    if space.comm.size == 1:
        return cells, stiffness, gradients
    owners = np.searchsorted(space.starts, cells, side="right") - 1
    parcels: list[tuple[Floats, ...] | None] = [None] * space.comm.size
    for rank in {space.comm.rank, *np.unique(owners)}:
        touching = (owners == rank).any(axis=1)
        parcels[rank] = (cells[touching], stiffness[touching], gradients[touching])
    received = [parcel for parcel in space.comm.alltoall(parcels) if parcel is not None]
    cells, stiffness, gradients = (np.concatenate(parts) for parts in zip(*received, strict=True))
    return cells, stiffness, gradients
