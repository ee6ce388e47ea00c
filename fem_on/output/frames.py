"""Frames as .vtu files, and the .pvd index that gives ParaView their times."""

import io
import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.output.files import SIGNATURE, replacing
from fem_on.output.folder import frame_name

CELL_TYPES = {2: "line", 3: "triangle"}


def padded(vectors: Floats) -> Floats:
    """Three components, which VTK needs for points and for arrows."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def write_frame(path: Path, points: Floats, cells: Integers, fields: Mapping[str, Floats]) -> None:
    import meshio

    # meshio writes names into the XML as they are.
    data = {
        escape(name, {'"': "&quot;"}): padded(values) if values.ndim == 2 else values
        for name, values in fields.items()
    }
    mesh = meshio.Mesh(padded(points), [(CELL_TYPES[cells.shape[1]], cells.astype(np.int32))], data)
    with replacing(path) as draft:
        # Compression takes many times as long as the writing, and doubles barely shrink.
        meshio.vtu.write(str(draft), mesh, binary=True, compression=None)


def read_frame(path: Path) -> tuple[Floats, Integers, dict[str, Floats]]:
    """Points, cells and fields, with points and vectors cut back to the mesh's dimension."""
    import meshio

    try:
        with redirect_stderr(io.StringIO()):
            mesh = meshio.vtu.read(str(path))
        (block,) = mesh.cells
    except Exception as error:  # meshio lets through whatever its parsers raise
        raise InputError(f"{path} is missing or damaged. Restore it, or run the case again.") from error
    dim = block.data.shape[1] - 1
    fields = {name: np.array(v[:, :dim] if v.ndim == 2 else v) for name, v in mesh.point_data.items()}
    return np.array(mesh.points[:, :dim]), np.array(block.data), fields


def write_index(path: Path, times: Sequence[float]) -> None:
    entries = "".join(
        f'    <DataSet timestep="{time!r}" part="0" file="{frame_name(number)}"/>\n'
        for number, time in enumerate(times)
    )
    with replacing(path) as draft:
        draft.write_text(
            f'<?xml version="1.0"?>\n<!-- {SIGNATURE} -->\n<VTKFile type="Collection" version="0.1">\n'
            f"  <Collection>\n{entries}  </Collection>\n</VTKFile>\n"
        )


def read_index(path: Path) -> list[float]:
    """The times of the frames; none, if the run died before it made an index."""
    try:
        return [float(entry.attrib["timestep"]) for entry in ET.parse(path).iter("DataSet")]
    except FileNotFoundError:
        return []
    except (OSError, ET.ParseError, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged. Running the case with --resume rebuilds it.") from error
