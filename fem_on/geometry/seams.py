"""Places where cells meet without sharing nodes: seams to join, slits to keep and overlaps to refuse."""

from dataclasses import replace

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.geometry.raw import Block, place
from fem_on.geometry.topology import cross, groups, lengths, pair_keys, side_ends, signed_areas, twins
from fem_on.geometry.triangulation import insert_on_boundary

# Lengths up to this share of the mesh's width are rounding, as files often keep only six digits.
_ROUNDING = 1e-5
# Two nodes are in one place if they are closer than this share of the shortest edge.
_SAME_PLACE = 1e-4


def weld(points: Floats, blocks: list[Block], notes: list[str], *, everywhere: bool) -> list[Block]:
    """Join pieces that have an edge in the same place, as the parts of a parallel run do.

    Two such edges within one piece are the faces of a slit, a wall of no thickness, and stay apart.
    """
    start = np.concatenate([block.nodes[:, : block.corners].ravel() for block in blocks])
    end = np.concatenate([np.roll(block.nodes[:, : block.corners], -1, axis=1).ravel() for block in blocks])
    piece = groups(len(points), start, end)
    if not everywhere and np.ptp(piece[start]) == 0:
        return blocks
    spot = _spots(points, start, end)
    if not everywhere:
        start, end = np.where(spot[start] < spot[end], [start, end], [end, start])
        keys = pair_keys(spot[start], spot[end])
        order = np.lexsort([piece[start], keys])
        this, other = order[:-1], order[1:]
        seam = (keys[this] == keys[other]) & (piece[start[this]] != piece[start[other]])
        this, other = this[seam], other[seam]
        spot = groups(len(points), np.append(start[this], end[this]), np.append(start[other], end[other]))
    target = _first_of(spot)
    if merged := np.count_nonzero(target != np.arange(len(points))):
        notes.append(f"Merged {merged} repeated node(s), joining the parts of the mesh that meet there.")
    return [replace(block, nodes=target[block.nodes]) for block in blocks]


def _first_of(labels: Integers) -> Integers:
    return np.unique(labels, return_index=True)[1][labels]


def _spots(points: Floats, start: Integers, end: Integers) -> Integers:
    """A label for each point, shared by the ends of these edges that are in the same place."""
    from scipy.spatial import KDTree

    spans = lengths(points, start, end)
    noise = 8 * np.finfo(float).eps * np.abs(points).max()
    reach = max(noise, _SAME_PLACE * spans[spans > noise].min(initial=np.ptp(points, axis=0).max()))
    nodes = np.unique(np.append(start, end))
    # Exact repeats go first, as a crowd of them would make too many pairs.
    places, first, inverse = np.unique(points[nodes], axis=0, return_index=True, return_inverse=True)
    pairs = nodes[first[KDTree(places).query_pairs(reach, output_type="ndarray")]]
    return groups(len(points), np.append(nodes, pairs[:, 0]), np.append(nodes[first[inverse]], pairs[:, 1]))


def refuse_overlaps(points: Floats, cells: Integers) -> None:
    """Refuse anticlockwise triangles that cover some place twice."""
    import shapely

    start, end = side_ends(cells)
    keys = np.sort(start << 32 | end)
    folded = keys[1:][np.diff(keys) == 0]
    if len(folded):
        raise _overlap(points[[folded[0] >> 32, folded[0] & 0xFFFFFFFF]])
    # With no folds, any overlap reaches a cell on the boundary. Shrunk, those are clear of their neighbours.
    outer = np.unique(np.flatnonzero(twins(cells) < 0) // 3)
    corners = points[cells] - points[0]
    shrunk = corners[outer] + 3e-3 * (corners[outer].mean(axis=1, keepdims=True) - corners[outer])
    tree = shapely.STRtree(shapely.polygons(shrunk))
    for first in range(0, len(cells), 20_000):
        cell, hit = tree.query(shapely.polygons(corners[first : first + 20_000]), predicate="intersects")
        if (clash := first + cell != outer[hit]).any():
            raise _overlap(points[cells[outer[hit[clash][0]]]])


def _overlap(corners: Floats) -> InputError:
    return InputError(
        f"Cells overlap near {place(corners.mean(axis=0))}. Mesh each part of the domain once "
        "(in Gmsh, fuse overlapping surfaces, or name those you mean in a Physical Surface)."
    )


def join_hanging_nodes(
    points: Floats, cells: Integers, rows: Integers, notes: list[str]
) -> tuple[Integers, Integers]:
    """Cut each cell that has a neighbour's vertex part of the way along its side."""
    import shapely

    outer = np.flatnonzero(twins(cells) < 0)
    start, end = (ends[outer] for ends in side_ends(cells))
    spans = lengths(points, start, end)
    reach = np.minimum(1e-3 * spans, 1e-2 * signed_areas(points, cells[outer // 3]) / spans)
    nodes = np.unique(start)
    edges = shapely.linestrings(points[np.column_stack([start, end])])
    edge, near = shapely.STRtree(shapely.points(points[nodes])).query(edges, "dwithin", distance=reach)
    triples = np.column_stack([start[edge], end[edge], nodes[near]])
    along, offset = (points[triples[:, k]] - points[triples[:, 0]] for k in (1, 2))
    share = (along * offset).sum(axis=1) / spans[edge] ** 2
    # A thin wall of real thickness is not a seam: allow only for rounding.
    close = np.abs(cross(along, offset)) / spans[edge] <= _ROUNDING * np.ptp(points, axis=0).max()
    triples = triples[close & (np.abs(share - 0.5) < 0.5 - 1e-4)]
    if not len(triples):
        return cells, rows
    spot = _spots(points, start, end)
    target = np.where(np.isin(spot, spot[triples]), _first_of(spot), np.arange(len(points)))
    triples = np.unique(target[triples], axis=0)
    notes.append(f"Joined {len(triples)} hanging node(s) to the cells beside them.")
    return insert_on_boundary(points, target[cells], rows, triples)


def note_slits(points: Floats, cells: Integers, notes: list[str]) -> None:
    outer = twins(cells) < 0
    start, end = (ends[outer] for ends in side_ends(cells))
    spot = _spots(points, start, end)
    if slits := len(start) - len(np.unique(pair_keys(spot[start], spot[end]))):
        notes.append(
            f"Kept a slit of {slits} edge(s), with separate nodes on its two faces, as a wall. "
            "Merge the repeated nodes if searchers should cross it."
        )
