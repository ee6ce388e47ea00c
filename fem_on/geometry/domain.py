"""The region that searchers move in, and the meshes it can give."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_on.arrays import Flags, Floats
from fem_on.errors import InputError
from fem_on.geometry.mesh import Mesh
from fem_on.geometry.projection import Projection


@dataclass(frozen=True, eq=False, kw_only=True)
class Domain(ABC):
    """A built-in shape, an outline or a supplied mesh.

    Every mesh from `uniform`, `graded` and `as_supplied` has non-negative P1 edge weights, up to rounding.

    Attributes:
        notes: What was changed or assumed in reading it.
        projection: The way between the file's coordinates and metres, if the file has a CRS.
    """

    notes: tuple[str, ...] = ()
    projection: Projection | None = None

    @staticmethod
    def from_mesh(mesh: Mesh, fields: Mapping[str, Floats] | None = None) -> "Domain":
        """The domain that a mesh covers, with data on its vertices or cells. The mesh is checked."""
        from fem_on.geometry.cleaning import RawMesh, clean

        return clean(RawMesh.of(mesh, fields or {}))

    @property
    def in_metres(self) -> bool:
        """Whether the file gave its unit of length, so that the domain was read in metres."""
        return self.projection is not None

    @property
    def dim(self) -> int:
        return self.bounds.shape[1]

    @property
    @abstractmethod
    def area(self) -> float:
        """The area, or the length in 1D."""

    @property
    @abstractmethod
    def centroid(self) -> Floats: ...

    @property
    @abstractmethod
    def bounds(self) -> Floats:
        """The lowest and the highest coordinates, shaped (2, dim)."""

    @property
    def holes(self) -> int:
        return 0

    @property
    def components(self) -> int:
        return 1

    @property
    def field_names(self) -> tuple[str, ...]:
        return ()

    def field(self, name: str) -> tuple[Mesh, Floats]:
        """Data from the mesh file, as a mesh and the values at its vertices."""
        raise InputError(f"The domain has no field {name!r}: only a mesh file can hold fields.")

    @abstractmethod
    def transformed(self, origin: Floats, length: float) -> Self:
        """The domain under x -> (x - origin) / length."""

    @abstractmethod
    def contains(self, points: Floats) -> Flags:
        """Which points lie in the domain or on its boundary."""

    @abstractmethod
    def coarse(self) -> Mesh:
        """A cheap mesh that covers the domain."""

    @abstractmethod
    def graded(self, background: Mesh, sizes: Floats) -> Mesh:
        """A mesh whose typical edge length follows the sizes at the background's vertices."""

    def uniform(self, size: float) -> Mesh:
        """A mesh with edges of about this length, or shorter where the domain needs them."""
        background = self.coarse()
        return self.graded(background, np.full(len(background.points), size, dtype=float))

    def as_supplied(self) -> Mesh | None:
        """A supplied mesh made Delaunay but not refined; None for shapes and outlines."""
        return None
