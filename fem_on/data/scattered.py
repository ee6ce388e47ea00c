"""Data at the vertices of a mesh, and scattered measurements joined into one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from fem_on.arrays import Floats, Integers
from fem_on.data.columns import read_columns
from fem_on.data.coverage import BEYOND, INSIDE, MOST_SUMMITS, NEAR
from fem_on.data.fingerprint import digest
from fem_on.data.placement import LON_LAT
from fem_on.data.scaling import Scaling
from fem_on.errors import InputError
from fem_on.geometry import Locator, Mesh
from fem_on.wording import place

# In mean spacings: how far a measurement speaks for the land outside the outermost ones, and among them.
_MARGIN, _WIDEST_BLANK = 0.75, 3.0
# As a share of the domain's size: how far interpolation is trusted between transects or clusters.
_BRIDGE = 0.15


@dataclass(frozen=True, eq=False)
class OnMesh:
    """Linear interpolation of vertex values.

    Attributes:
        margin: How far from a vertex the data reaches outside the mesh.
        blank: How far from a vertex it reaches inside.
        bridge: How far from a vertex a point inside still counts as near.
    """

    mesh: Mesh
    nodal: Floats
    fingerprint: str
    margin: float
    blank: float = np.inf
    bridge: float = 0.0

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.mesh.points)

    @cached_property
    def spacing(self) -> float:
        """Between the closest points, leaving out a few chance neighbours."""
        return float(np.quantile(self._tree.query(self.mesh.points, k=2)[0][:, 1], 0.02))

    @property
    def summits(self) -> Floats:
        highest = np.full(len(self.nodal), -np.inf)
        np.maximum.at(highest, self.mesh.cells, self.nodal[self.mesh.cells].max(axis=1, keepdims=True))
        tops = np.flatnonzero(self.nodal == highest)
        return self.mesh.points[tops[np.argsort(-self.nodal[tops], kind="stable")[:MOST_SUMMITS]]]

    def values(self, points: Floats) -> Floats:
        return self._locator.interpolate(self.nodal, points)

    def reach(self, points: Floats) -> Integers:
        inside = self._locator.locate(points)[0] >= 0
        distance = self._tree.query(points)[0]
        near = distance <= np.where(inside, self.bridge, self.margin)
        return np.select([inside & (distance <= self.blank), near], [INSIDE, NEAR], BEYOND)


def on_mesh(mesh: Mesh, values: Floats, fingerprint: str | None = None) -> OnMesh:
    """Values on a mesh, which reach across the slivers between its walls and another mesh's."""
    margin = float(np.quantile(mesh.volumes, 0.95) ** (1 / mesh.dim))
    return OnMesh(mesh, np.asarray(values, float), fingerprint or digest(values), margin)


def read_scattered(table: Mapping[str, Any], key: str, scaling: Scaling) -> OnMesh:
    """A table of places and values, joined by Delaunay triangles in the plane of the domain."""
    path, placement, dim = Path(table["file"]), scaling.placement, scaling.domain.dim
    mapped = placement.projection is not None
    prefer_degrees = placement.is_geographic(table["crs"]) if "crs" in table else mapped
    rows, in_degrees = read_columns(path, table, key, dim, prefer_degrees, scaling.notes)
    crs = table.get("crs", LON_LAT if in_degrees and not placement.is_geographic(None) else None)
    if crs and not mapped:
        scaling.notes.append(
            f"The domain has no reference system, so the coordinates in {path.name} are taken as its own. "
            "If they are not, give domain.crs."
        )
    places, merged = np.unique(rows[:, :dim], axis=0, return_inverse=True)
    values = np.bincount(merged.ravel(), rows[:, dim]) / np.bincount(merged.ravel())
    if len(places) < len(rows):
        scaling.notes.append(
            f"{path.name}: values at the same place are averaged, leaving {len(places)} places."
        )
    points = placement.from_crs(places, crs)
    if not (placed := (np.abs(points) < 1e100).all(axis=1)).all():
        raise InputError(
            f"{path}: {place(places[placed.argmin()])} is not a place on the domain's map. "
            f"East comes before north; for other coordinates than the domain file's, set {key}.crs."
        )
    mesh = _joined(points, path)
    mean = _mean_spacing(mesh)
    bridge = 0.0 if isinstance(table.get("fill"), float) else _BRIDGE * scaling.domain.area ** (1 / dim)
    fingerprint = digest(places, values, crs or "")
    return OnMesh(mesh, values, fingerprint, _MARGIN * mean, _WIDEST_BLANK * mean, bridge)


def _joined(points: Floats, path: Path) -> Mesh:
    if len(points) <= points.shape[1]:
        raise InputError(
            f"{path} needs values at {points.shape[1] + 1} places or more to interpolate between."
        )
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return Mesh(points, np.column_stack([order[:-1], order[1:]]))
    try:
        # Far from the origin, Qhull would merge neighbours as round-off.
        cells = Delaunay(points - points.mean(axis=0)).simplices
    except QhullError:
        cells = np.zeros((0, 3), int)
    sides = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2)
    cells = cells[Mesh(points, cells).volumes > 1e-9 * sides.max(axis=1) ** 2]
    if not len(cells):
        raise InputError(f"The places in {path} lie on one line, so they cannot describe a 2D field.")
    return Mesh(points, cells)


def _mean_spacing(mesh: Mesh) -> float:
    """The spacing if the points were spread evenly, so that clusters and transects do not count."""
    return float((mesh.dim * mesh.volumes.mean()) ** (1 / mesh.dim))
