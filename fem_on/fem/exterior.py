"""The rest of the plane, as a boundary condition: the exterior Dirichlet-to-Neumann map.

Costabel's symmetric coupling of finite and boundary elements. Its matrix is dense over the boundary
alone. The signal is smooth across a wall, so corners cost no accuracy. A long coast would make that
matrix large, so its islands and a surround are meshed as well, and the boundary is a circle.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve
from scipy.sparse import coo_array, csr_array
from scipy.special import xlogy

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.fem import forms
from fem_on.fem.space import Space
from fem_on.geometry.surround import surround
from fem_on.runtime.memory import free_memory
from fem_on.runtime.parallel import machines, on_root, together
from fem_on.runtime.stack import MPI, dolfinx

# Boundary edges above which a surround is meshed. On a lake with islands, a solve costs the same either
# way at about 600 edges, and the set-up of boundary elements takes a second at about 900.
_LONG_COAST = 800
# Between these, the circle's edges shrink in step with the mesh's, so that the signal converges.
_CIRCLE_SIDES = (128, 800)
# Holds the signal together across a slit: far above the stiffness, which is of order 1 in the plane.
_PENALTY = 1e6
_PAIRS_AT_ONCE = 100_000  # of edges, to bound the temporary arrays
# Edges closer than this many lengths get the finer rule.
_NEAR = 4.0


@dataclass(frozen=True)
class Walls:
    """The whole boundary, on every rank.

    Attributes:
        indices: The sorted global indices of its vertices.
        facets: Places in `indices`. An edge has the domain on its left.
        owned: The places of this rank's vertices, whose local indices are `local`.
    """

    indices: Integers
    points: Floats
    facets: Integers
    owned: slice
    local: Integers


def walls_of(space: Space) -> Walls:
    comm, first = space.comm, space.starts[space.comm.rank]
    indices, facets = np.unique(space.boundary(), return_inverse=True)
    owned = slice(*np.searchsorted(indices, [first, first + space.size]))
    local = indices[owned] - first
    points = np.concatenate(comm.allgather(space.points[local]))
    return Walls(indices, points, facets.reshape(-1, space.dim), owned, local)


@dataclass(frozen=True)
class Exterior:
    """What the rest of the plane adds to the stiffness matrix.

    Its unknowns are the walls' vertices, then any of its own. Each rank holds a share of the entries.

    Attributes:
        sparse: The entries from the surround's finite elements.
        dense: The entries from the boundary elements.
        boundary: How many unknowns the dense block couples.
        offset: The constant that is added to the Green's function to make it definite.
    """

    sparse: coo_array
    dense: coo_array
    boundary: int
    offset: float


def exterior_of(walls: Walls, space: Space) -> Exterior:
    comm, count = space.comm, len(walls.points)
    sparse, first = coo_array((count, count)), 0
    if space.dim == 2 and len(walls.facets) > _LONG_COAST:
        sides = int(np.clip(2 * np.sqrt(space.vertices), *_CIRCLE_SIDES))
        found = on_root(comm, lambda: _surround_stiffness(walls, sides))
        if shared := comm.bcast(found and (found[0].shape, found[1])):
            sparse, first = found[0] if found else coo_array(shared[0]), count
            around, owned = np.arange(sides), slice(*(sides * (comm.rank + np.arange(2)) // comm.size))
            walls = Walls(
                around, shared[1], np.column_stack([around, np.roll(around, -1)]), owned, around[:0]
            )
    rows, offset = _boundary_elements(walls, space)
    places = first + np.arange(len(walls.points))
    pattern = tuple(index.ravel() for index in np.meshgrid(places[walls.owned], places, indexing="ij"))
    return Exterior(sparse, coo_array((rows.ravel(), pattern), shape=sparse.shape), len(places), offset)


def _surround_stiffness(walls: Walls, sides: int) -> tuple[coo_array, Floats] | None:
    """The signal's operator between the walls and a circle, and the circle's points. Serial."""
    around = surround(walls.points, walls.facets, sides)
    if around is None:  # boundary elements on the walls themselves are slower, and no less accurate
        return None
    space = Space(around.mesh, MPI.COMM_SELF)
    stiffness = dolfinx.fem.assemble_matrix(forms.bound(forms.signal_operator, space.V)).to_scipy()
    values = around.values[space.input_indices]
    return coo_array(values.T @ stiffness @ values + _PENALTY * around.jumps.T @ around.jumps), around.circle


def _boundary_elements(walls: Walls, space: Space) -> tuple[Floats, float]:
    """This rank's rows of the map, and the offset of the Green's function."""
    reach = 2 * float(np.linalg.norm(np.ptp(walls.points, axis=0)))
    if space.dim == 1:
        return _on_a_line(walls.points[:, 0], reach)[walls.owned], reach / 2
    sharing = space.comm.size / machines(space.comm)
    with together(space.comm):
        if 40 * len(walls.facets) ** 2 * sharing > free_memory():
            raise InputError(
                f"Free-space interaction on {len(walls.facets):,} boundary edges does not fit in memory. "
                'Coarsen the outline, or set model.interaction to "neumann" or "dirichlet".'
            )
    return _in_the_plane(walls, reach), float(np.log(reach) / (2 * np.pi))


def _on_a_line(x: Floats, reach: float) -> Floats:
    order, matrix = np.argsort(x), np.zeros((len(x), len(x)))
    link = np.array([[1.0, -1.0], [-1.0, 1.0]])
    for gap in order[1:-1].reshape(-1, 2):
        matrix[np.ix_(gap, gap)] = link / max(float(np.ptp(x[gap])), 1e-9 * reach)
    ends, span = order[[0, -1]], np.ptp(x)
    matrix[np.ix_(ends, ends)] = np.linalg.inv((reach - span * (1 - np.eye(2))) / 2) - link / span
    return matrix


def _in_the_plane(walls: Walls, reach: float) -> Floats:
    """W + (1/2 - K)^T V^-1 (1/2 - K), with constant fluxes on the edges."""
    starts, ends = walls.points[walls.facets.T] / reach
    lengths, count = np.linalg.norm(ends - starts, axis=1), len(walls.facets)
    first, second = (
        csr_array((np.ones(count), (np.arange(count), f)), (count, len(walls.points))) for f in walls.facets.T
    )
    single, trace = np.empty((count, count)), np.empty((count, len(walls.points)))
    middles = (starts + ends) / 2
    for rows in np.array_split(np.arange(count), 1 + count**2 // _PAIRS_AT_ONCE):
        layers = _layers(starts[rows, None], ends[rows, None], starts, ends, *_rule(2, False))
        apart = np.linalg.norm(middles[rows, None] - middles, axis=2)
        i, j = np.nonzero(apart < _NEAR * np.maximum(lengths[rows, None], lengths))
        layers[:, i, j] = _layers(starts[rows[i]], ends[rows[i]], starts[j], ends[j], *_rule(20, True))
        layers[1:, np.arange(len(rows)), rows] = -lengths[rows] / 4
        single[rows], trace[rows] = layers[0], -(layers[1] @ first + layers[2] @ second)
    single = (single + single.T) / 2
    along = csr_array((second - first) / lengths[:, None])
    hypersingular = (along[:, walls.owned].T @ single) @ along
    # The two faces of a slit have the same row.
    single[np.diag_indices(count)] += 1e-6 * lengths**2
    fluxes = solve(single, trace[:, walls.owned], assume_a="sym", overwrite_a=True)
    return hypersingular + fluxes.T @ trace


def _rule(count: int, graded: bool) -> tuple[Floats, Floats]:
    """Gauss's rule on the unit interval; `graded` crowds it towards the ends, where edges meet."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    nodes, weights = (nodes + 1) / 2, weights / 2
    return (nodes**2 * (3 - 2 * nodes), 6 * weights * nodes * (1 - nodes)) if graded else (nodes, weights)


def _layers(
    from_start: Floats, from_end: Floats, start: Floats, end: Floats, nodes: Floats, weights: Floats
) -> Floats:
    """Over one edge by quadrature, another's exact single layer, and the double layers of its two hats."""
    length = np.linalg.norm(end - start, axis=-1)
    tx, ty = np.moveaxis(end - start, -1, 0) / length
    total: Floats = np.zeros(1)
    for node, weight in zip(nodes, weights, strict=True):
        dx, dy = np.moveaxis(from_start + node * (from_end - from_start) - start, -1, 0)
        a, out = -(dx * tx + dy * ty), dx * ty - dy * tx
        # Across a slit, the target lies just outside.
        out = np.where(np.abs(out) < 1e-9 * length, 0.0, out)
        b = a + length
        near, far = a * a + out * out, b * b + out * out
        angle = np.arctan2(out * length, out * out + a * b)
        logarithm = (xlogy(b, far) - xlogy(a, near)) / 2 - length + out * angle
        rising = ((xlogy(out, far) - xlogy(out, near)) / 2 - a * angle) / length
        total = total + weight * np.stack([-logarithm, angle - rising, rising])
    return total * np.linalg.norm(from_end - from_start, axis=-1) / (2 * np.pi)
