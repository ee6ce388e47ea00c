"""Writing a mesh by itself."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.output.files import replacing
from fem_on.output.frames import CELL_TYPES, padded, write_frame

SUFFIXES = (".vtu", ".vtk", ".msh")


def check_format(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot write a mesh to {path}. End the name in one of {', '.join(SUFFIXES)}.")


def write_mesh(path: Path, points: Floats, cells: Integers, fields: Mapping[str, Floats]) -> None:
    """Write the format that the suffix names. Only .vtu holds the fields."""
    import meshio

    check_format(path)
    if path.suffix.lower() == ".vtu":
        write_frame(path, points, cells, fields)
        return
    mesh = meshio.Mesh(padded(points), [(CELL_TYPES[cells.shape[1]], cells.astype(np.int32))])
    with replacing(path) as draft:
        if path.suffix.lower() == ".vtk":
            meshio.write(draft, mesh, "vtk42")
        else:
            tags = [np.ones(len(cells), dtype=np.int32)]
            mesh.cell_data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
            meshio.write(draft, mesh, "gmsh22", binary=False)
