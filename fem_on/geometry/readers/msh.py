"""Gmsh mesh files of versions 2, 4.0 and 4.1, text or binary.

gmsh's own reader is not used: it runs as a script any file that turns out not to be a mesh, drops
elements that share a number, and confuses node 0 with another.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.geometry.raw import Block, RawMesh, positions
from fem_on.geometry.readers.msh_sections import (
    TYPES,
    Elements,
    read_elements_2,
    read_elements_4,
    read_nodes,
    read_view,
)
from fem_on.geometry.readers.plain import tidy_text

_HEADER = re.compile(rb"\$MeshFormat\r?\n([24](?:\.\d)?) ([01]) ([48])\r?\n")
_SECTION = re.compile(rb"\$(\w+)\r?\n")
_DAMAGED = "The file is cut short or damaged, in ${}. Save the mesh again."


def read(path: Path) -> RawMesh:
    content = path.read_bytes()
    header = _HEADER.match(content)
    if not header or header[2] == b"0":
        content = re.sub(r"\A\$Comments\n.*?\$EndComments\n", "", tidy_text(path), flags=re.DOTALL).encode()
        header = _HEADER.match(content)
    if not header:
        raise InputError("This is not a Gmsh mesh of version 2 or 4. Save it from Gmsh in one of those.")
    version, dtypes = float(header[1]), None
    if header[2] == b"1":
        order = "<" if content[header.end() : header.end() + 1] == b"\1" else ">"
        dtypes = {"i": f"{order}i4", "s": f"{order}i{int(header[3])}", "d": f"{order}f8"}

    nodes, elements, views = [], [], []
    for name, body in _sections(content):
        try:
            if name in ("Nodes", "ParametricNodes"):
                nodes += read_nodes(body, version, dtypes, name != "Nodes")
            elif name == "Elements":
                elements += (read_elements_2 if version < 4 else read_elements_4)(body, version, dtypes)
            elif name in ("NodeData", "ElementData", "ElementNodeData"):
                views.append((name, *read_view(name, body, dtypes)))
        except (ValueError, IndexError, OverflowError):
            raise InputError(_DAMAGED.format(name)) from None
    if not nodes or not elements:
        raise InputError("There are no nodes or no elements. Mesh the domain and save it again.")
    return _assemble(nodes, elements, views)


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(content, position):
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(_DAMAGED.format(start[1].decode()))
        yield start[1].decode(), content[start.end() : end]
        position = end + len(start[1]) + 4


def _assemble(nodes: list[list[Floats]], elements: Elements, views: list[tuple]) -> RawMesh:
    tags = np.concatenate([numbers[:, 0] for numbers, _ in nodes])
    points = np.vstack([coordinates[:, :3] for _, coordinates in nodes])
    if not np.array_equal(points[positions(tags, tags)], points, equal_nan=True):
        raise InputError("Two different nodes have the same number. Save the mesh again.")
    cell_tags = np.concatenate([rows[:, 0] for _, rows in elements])
    cells = np.split(
        positions(tags, np.concatenate([rows[:, 1:].ravel() for _, rows in elements])),
        np.cumsum([rows[:, 1:].size for _, rows in elements])[:-1],
    )
    blocks, count = [], 0
    for (kind, rows), flat in zip(elements, cells, strict=True):
        size, corners, order = TYPES[kind]
        blocks.append(Block(flat.reshape(-1, size), corners, count + np.arange(len(rows)), order - 1))
        count += len(rows)

    # The last step of each view, which may come in several sections, with NaN where it has no value.
    last = {name: step for _, name, step, _, _ in sorted(views, key=lambda view: view[2])}
    on_points: dict[str, Floats] = {}
    on_cells: dict[str, Floats] = {}
    for section, name, step, covered, parts in views:
        if step != last[name] or not len(covered):
            continue
        index, values = positions(tags if section == "NodeData" else cell_tags, covered), np.vstack(parts)
        if section == "ElementNodeData":
            index, values = _at_nodes([cell for block in blocks for cell in block.nodes], index, parts)
        data, size = (on_cells, count) if section == "ElementData" else (on_points, len(tags))
        if name not in data or data[name].shape[1] != values.shape[1]:
            data[name] = np.full((size, values.shape[1]), np.nan)
        data[name][index[index >= 0]] = values[index >= 0]
    return RawMesh(points, [block for block in blocks if block.corners > 1], on_points, on_cells)


def _at_nodes(cells: list[Integers], rows: Integers, parts: list[Floats]) -> tuple[Integers, Floats]:
    """Average the values that each cell has at its own nodes."""
    nodes = np.full(sum(map(len, parts)), -1)
    for row, start, part in zip(rows, np.cumsum([0, *map(len, parts)]), parts, strict=False):
        own = cells[row][: len(part) * (row >= 0)]
        nodes[start : start + len(own)] = own
    index, inverse = np.unique(nodes, return_inverse=True)
    totals = np.column_stack([np.bincount(inverse, column) for column in np.vstack(parts).T])
    return index, totals / np.bincount(inverse)[:, None]
