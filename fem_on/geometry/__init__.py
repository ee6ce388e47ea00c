"""Domains and their meshes, in serial and free of DOLFINx."""

from typing import Any as Domain

from fem_on.geometry.mesh import Mesh

__all__ = ["Domain", "Mesh"]
