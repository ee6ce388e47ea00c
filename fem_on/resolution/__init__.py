"""The choice of a mesh that meets the accuracy, from the data and from trial runs."""

from fem_on.resolution.meshing import choose_mesh, mesh_for

__all__ = ["choose_mesh", "mesh_for"]
