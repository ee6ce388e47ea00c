"""Medit meshes, as written by Mmg, FreeFEM and Gmsh."""

import re
from pathlib import Path

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.geometry.raw import VOLUME, Block, RawMesh, whole
from fem_on.geometry.readers.plain import numbers
from fem_on.text import read_text

# Nodes, corners, nodes on each side, and the keyword's code in a binary file.
_CELLS = {
    "edges": (2, 2, 0, 5),
    "triangles": (3, 3, 0, 6),
    "quadrilaterals": (4, 4, 0, 7),
    "trianglesp2": (6, 3, 1, 24),
    "edgesp2": (3, 2, 0, 25),
    "quadrilateralsq2": (9, 4, 1, 27),
}
_SOLIDS = {
    "tetrahedra": 8,
    "prisms": 9,
    "hexahedra": 10,
    "tetrahedrap2": 30,
    "hexahedraq2": 33,
    "pyramids": 49,
}
_SPARE_VERTICES = 0.25  # a whole mesh may have a few, such as the centres of its arcs
_DAMAGED = "The file is cut short or damaged. Export the mesh again."


def read(path: Path) -> RawMesh:
    tables, ended = (_binary if path.suffix.lower() == ".meshb" else _text)(path)
    if "vertices" not in tables:
        raise InputError("There are no Vertices. Export the mesh again.")
    blocks, references, count = [], [np.empty(0)], 0
    for name, (_, corners, per_side, _) in _CELLS.items():
        if name in tables:
            rows = tables[name]
            blocks.append(Block(whole(rows[:, :-1]) - 1, corners, count + np.arange(len(rows)), per_side))
            references.append(rows[:, -1])
            count += len(rows)
    points, warnings = tables["vertices"][:, :-1], []
    # End is optional. Without it, only vertices that no cell uses can show that a section is lost.
    cells = [block for block in blocks if block.corners > 2] or blocks
    unused = len(points) - len(np.unique(np.concatenate([[], *(block.nodes.ravel() for block in cells)])))
    if unused > 0 and not ended:
        doubt = (
            f"{path.name} has no End, and {unused} of its vertices are in no cell, so it may be cut short."
        )
        if unused > _SPARE_VERTICES * len(points):
            raise InputError(f"{doubt} If it is whole, add a last line End.")
        warnings.append(doubt)
    return RawMesh(points, blocks, {}, {"reference": np.concatenate(references)}, warnings=tuple(warnings))


def _text(path: Path) -> tuple[dict[str, Floats], bool]:
    text = re.sub("#.*", "", read_text(path, strict=False)).lower()
    head, *parts = re.split(r"(?<!\S)(?!nan\b|inf\b)([a-z]\w+)", text)
    if parts[:1] == ["mfem"]:
        raise InputError("This is a mesh of MFEM, not of Medit. Export it as VTK.")
    if head.strip() or parts[:1] != ["meshversionformatted"]:
        raise InputError("This is not a Medit mesh: it does not start with MeshVersionFormatted.")
    tables: dict[str, Floats] = {}
    dim = 0
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        words = body.split()
        if name == "dimension" and words in (["2"], ["3"]):
            dim = int(words[0])
        elif name in _SOLIDS and len(words) > 1:
            raise InputError(VOLUME)
        elif name == "vertices" or name in _CELLS:
            values, width = numbers(words), 1 + (dim if name == "vertices" else _CELLS[name][0])
            if not dim or not words or len(values) != 1 + values[0] * width:
                raise InputError(
                    f"The section {name.title()} does not match its count or Dimension. {_DAMAGED}"
                )
            tables[name] = np.vstack([tables.get(name, np.empty((0, width))), values[1:].reshape(-1, width)])
        elif re.fullmatch(r"(triangles|quadrilaterals)[pq]\d", name):
            raise InputError(f"Its {name.title()} cannot be read. Export a mesh of first or second order.")
    return tables, "end" in parts[::2]


def _binary(path: Path) -> tuple[dict[str, Floats], bool]:
    """Each section is a keyword's code, the position of the next section, a count and the rows."""
    content, position = path.read_bytes(), 0
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(content[:4])
    if order is None:
        raise InputError("This is not a binary Medit mesh. If it is text, give it the ending .mesh.")

    def take(kind: str | np.dtype, count: int = 1) -> Floats:
        nonlocal position
        dtype = np.dtype(kind).newbyteorder(order)  # type: ignore[arg-type]
        if count < 0 or position + count * dtype.itemsize > len(content):
            raise InputError(_DAMAGED)
        position += count * dtype.itemsize
        return np.frombuffer(content, dtype, count, position - count * dtype.itemsize)

    version = take("i4", 2)[1]
    real, link, integer = (
        "f8" if version > 1 else "f4",
        "i8" if version > 2 else "i4",
        "i8" if version > 3 else "i4",
    )
    names = {code: name for name, (*_, code) in _CELLS.items()} | {4: "vertices"}
    tables, dim, code = {}, 3, 0
    while position < len(content) and (code := take("i4")[0]) != 54:
        following = int(take(link)[0])
        if code == 3:
            dim = 2 if take("i4")[0] == 2 else 3
        elif code in _SOLIDS.values() and take(integer)[0]:
            raise InputError(VOLUME)
        elif code in names:
            first = (real, (dim,)) if code == 4 else (integer, (_CELLS[names[code]][0],))
            rows = take(np.dtype([("first", *first), ("reference", integer)]), int(take(integer)[0]))
            tables[names[code]] = np.column_stack([rows["first"], rows["reference"]])
        if code not in (3, *names):
            if following < position:
                raise InputError(_DAMAGED)
            position = following
    return tables, code == 54
