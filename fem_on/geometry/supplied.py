"""A domain given as a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_on.arrays import Flags, Floats
from fem_on.errors import InputError
from fem_on.geometry.delaunay import make_delaunay
from fem_on.geometry.domain import Domain
from fem_on.geometry.locator import Locator
from fem_on.geometry.mesh import Mesh
from fem_on.geometry.refinement import adapt
from fem_on.geometry.sizing import check_sizes


@dataclass(frozen=True, eq=False)
class Supplied(Domain):
    """A checked mesh, with the file's data as values at its vertices."""

    mesh: Mesh
    fields: Mapping[str, Floats]

    @property
    def area(self) -> float:
        return float(self.mesh.volumes.sum())

    @property
    def centroid(self) -> Floats:
        corner = self.mesh.points[0]
        return corner + self.mesh.weights @ (self.mesh.points - corner) / self.area

    @cached_property
    def bounds(self) -> Floats:
        return np.array([self.mesh.points.min(axis=0), self.mesh.points.max(axis=0)])

    @property
    def holes(self) -> int:
        euler = len(self.mesh.points) - len(self.mesh.edges) + len(self.mesh.cells)
        return 0 if self.dim == 1 else self.components - euler

    @property
    def components(self) -> int:
        return int(self.mesh.pieces.max()) + 1

    @property
    def field_names(self) -> tuple[str, ...]:
        return tuple(self.fields)

    def field(self, name: str) -> tuple[Mesh, Floats]:
        alike = [known for known in self.fields if known.casefold() == name.strip().casefold()]
        if name not in self.fields and len(alike) != 1:
            held = ", ".join(map(repr, self.fields)) or "none"
            raise InputError(f"The mesh has no field {name!r}. Its fields: {held}.")
        values = self.fields[name if name in self.fields else alike[0]]
        if values.ndim > 1:
            raise InputError(f"The field {name!r} has {values.shape[1]} components. Choose a scalar field.")
        if missing := np.count_nonzero(~np.isfinite(values)):
            raise InputError(
                f"The field {name!r} is not finite at {missing} of {len(values)} vertices. Fill them in."
            )
        return self.mesh, values

    def transformed(self, origin: Floats, length: float) -> Self:
        return replace(self, mesh=Mesh((self.mesh.points - origin) / length, self.mesh.cells))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)

    def contains(self, points: Floats) -> Flags:
        return self._locator.locate(points)[0] >= 0

    def coarse(self) -> Mesh:
        return self.mesh

    def graded(self, background: Mesh, sizes: Floats) -> Mesh:
        return adapt(self.as_supplied(), background, check_sizes(background, sizes))

    def as_supplied(self) -> Mesh:
        return make_delaunay(self.mesh)
