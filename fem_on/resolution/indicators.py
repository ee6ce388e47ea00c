"""How finely a mesh must resolve a field: curvatures at the vertices, and the sizes they ask for."""

from collections.abc import Callable
from itertools import product

import numpy as np

from fem_on.arrays import Floats
from fem_on.geometry import Mesh
from fem_on.model.problem import Field

# These two only bound the cost of looking at a field.
_PROBES = 60_000
_PATCHES_CHECKED = 200
# Across a jump the error is of first order and need not cancel. This weight for that is a judgement.
_JUMP_WEIGHT = 5.0


def sizes_for(mesh: Mesh, weight: Floats, budget: float) -> Floats:
    """The edge lengths h that give int h^2 weight = budget with the fewest vertices."""
    shape = np.maximum(weight, 1e-300) ** (-1 / (mesh.dim + 2))
    spent = mesh.weights @ (weight * shape**2)
    return shape * np.sqrt(budget / spent) if spent > 0 and budget > 0 else np.full(len(weight), np.inf)


def probed_curvature(mesh: Mesh, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """A function's values and curvature, from how far it strays from linear inside each cell."""
    degree = int(np.clip((_PROBES / len(mesh.cells)) ** (1 / mesh.dim), 2, 8))
    corners = mesh.dim + 1
    lattice = np.array([p for p in product(range(degree), repeat=corners) if sum(p) == degree]) / degree
    inside = lattice @ mesh.points[mesh.cells]
    values = function(np.concatenate([mesh.points, inside.reshape(-1, mesh.dim)]))
    values, probes = values[: len(mesh.points)], values[len(mesh.points) :].reshape(len(mesh.cells), -1)
    stray = np.abs(probes - values[mesh.cells] @ lattice.T).max(axis=1)
    rise = np.ptp(np.hstack([probes, values[mesh.cells]]), axis=1)
    stray *= np.where((stray > 0.4 * rise) & (rise > 0.1 * np.abs(values).max()), _JUMP_WEIGHT, 1.0)
    ends = mesh.points[mesh.cells]
    longest = ((ends - np.roll(ends, 1, axis=1)) ** 2).sum(axis=2).max(axis=1)
    return values, _on_vertices(mesh, 8 * stray / longest)


def resolves(mesh: Mesh, field: Field) -> bool:
    """Whether no patch is narrower than its cell, and the vertices see the integral that the cells do."""
    corners = mesh.points[mesh.cells]
    low, high = corners.min(axis=1), corners.max(axis=1)
    for centre, width in field.features[:_PATCHES_CHECKED]:
        if (high - low)[((low <= centre) & (high >= centre)).all(axis=1)].max(initial=0.0) > 2 * width:
            return False
    at_vertices = mesh.weights @ np.abs(field(mesh.points))
    at_centres = mesh.volumes @ np.abs(field(corners.mean(axis=1)))
    return abs(at_vertices - at_centres) <= 0.1 * max(at_vertices, at_centres)


def _on_vertices(mesh: Mesh, on_cells: Floats) -> Floats:
    corners = mesh.dim + 1
    return (
        np.bincount(mesh.cells.ravel(), np.repeat(on_cells * mesh.volumes / corners, corners)) / mesh.weights
    )


class Derivatives:
    """Slopes and curvatures of fields that are known at the vertices only."""

    def __init__(self, mesh: Mesh) -> None:
        self._count = len(mesh.points)
        self._start, self._end = np.vstack([mesh.edges, mesh.edges[:, ::-1]]).T
        self._edges = mesh.points[self._end] - mesh.points[self._start]
        self._squares = (self._edges**2).sum(axis=1)
        moments = [[self._sum(a * b) for a in self._edges.T] for b in self._edges.T]
        self._fit: Floats = np.linalg.inv(np.transpose(moments, (2, 0, 1)))
        self._fourths = self._sum(self._squares**2)

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """The squared slope of the best plane through each vertex's neighbours, and what it leaves over."""
        rises = values[self._end] - values[self._start]
        slopes = np.einsum("vab,bv->va", self._fit, [self._sum(rises * a) for a in self._edges.T])
        left = rises - np.einsum("ea,ea->e", slopes[self._start], self._edges)
        return (slopes**2).sum(axis=1), 2 * np.sqrt(self._sum(left**2) / self._fourths)

    def _sum(self, on_edges: Floats) -> Floats:
        return np.bincount(self._start, on_edges, self._count)
