"""Small meshes and independent checks, shared by the geometry tests."""

import numpy as np
from scipy.sparse import coo_array, triu

from fem_on.geometry import Mesh


def lattice(nx, ny, width=1.0, height=1.0):
    """The points and the quadrilaterals of a rectangle."""
    x, y = np.meshgrid(np.linspace(0, width, nx + 1), np.linspace(0, height, ny + 1))
    first = (np.arange(ny)[:, None] * (nx + 1) + np.arange(nx)).ravel()
    return np.column_stack([x.ravel(), y.ravel()]), first[:, None] + [0, 1, nx + 2, nx + 1]


def halves(quads):
    return np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])


def rectangle(nx=3, ny=2, width=1.0, height=1.0):
    points, quads = lattice(nx, ny, width, height)
    return Mesh(points, halves(quads))


def assert_fit_to_solve(mesh, area):
    """The area is right, each vertex is used, and the assembled Laplacian has no positive off-diagonal."""
    assert abs(mesh.volumes.sum() / area - 1) < 1e-9
    assert mesh.volumes.min() > 0
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))
    if mesh.dim == 1:
        return
    corners = mesh.points[mesh.cells]
    facing = np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)
    local = np.einsum("cid,cjd->cij", facing, facing) / (4 * mesh.volumes[:, None, None])
    rows, columns = np.repeat(mesh.cells, 3, axis=1).ravel(), np.tile(mesh.cells, 3).ravel()
    stiffness = coo_array((local.ravel(), (rows, columns))).tocsr()
    assert triu(stiffness, 1).data.max() < 1e-9


def holes_and_pieces(mesh):
    pieces = mesh.pieces.max() + 1
    return pieces - (len(mesh.points) - len(mesh.edges) + len(mesh.cells)), pieces
