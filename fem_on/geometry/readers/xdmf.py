"""XDMF files, with their arrays inline, in HDF5 or in raw binary."""

import re
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.geometry.raw import VOLUME, Block, RawMesh, whole
from fem_on.geometry.readers.plain import numbers
from fem_on.text import read_text

# The type's code in a mixed topology: its names, nodes (0 where the file says), corners and nodes on a side.
_CELLS = {
    1: ("polyvertex", 0, 0, 0),
    2: ("polyline", 0, 2, 0),
    3: ("polygon", 0, 0, 0),
    4: ("triangle", 3, 3, 0),
    5: ("quadrilateral", 4, 4, 0),
    34: ("edge_3", 3, 2, 0),
    35: ("quadrilateral_9 quad_9", 9, 4, 1),
    36: ("triangle_6 tri_6", 6, 3, 1),
    37: ("quadrilateral_8 quad_8", 8, 4, 1),
}
_SOLID_CODES = {6, 7, 8, 9, 16, 38, 39, 40, 41, 48, 49, 50}


def read(path: Path) -> RawMesh:
    text = read_text(path, strict=False).strip()
    if "<!ENTITY" in text:
        raise InputError("It declares XML entities, which are not read. Write their text in place.")
    try:
        root = ElementTree.fromstring(text)
        return _Document(root, path.parent).mesh()
    except ElementTree.ParseError as error:
        raise InputError(f"This is not well-formed XML ({error}). Export the mesh again.") from None
    except (ValueError, KeyError, IndexError, TypeError, SyntaxError, RecursionError) as error:
        raise InputError(f"Its arrays do not match their description ({error}). Export it again.") from None


def _kind(element: Element, key: str, default: str) -> str:
    return (element.get(key) or element.get("Type") or default).lower()


class _Document:
    def __init__(self, root: Element, folder: Path) -> None:
        self.root, self.folder = root, folder

    def mesh(self) -> RawMesh:
        """The first grid of the highest dimension, with the latest data that the file holds for it."""
        tops = [self._leaves(grid) for grid in self.root.findall("Domain/Grid")]
        owners = [[grid for grid in leaves if self._has_mesh(grid)] for leaves in tops]
        meshes = [_joined([self._grid(grid) for grid in grids]) for grids in owners if grids]
        if not meshes:
            raise InputError("There is no Grid with a Topology and a Geometry. Export the mesh again.")
        mesh = max(meshes, key=lambda mesh: any(block.corners > 2 for block in mesh.blocks))
        points, cells = dict(mesh.point_data), dict(mesh.cell_data)
        count = sum(len(block.rows) for block in mesh.blocks)
        for grid in (grid for leaves in tops for grid in leaves if grid.find("Topology") is None):
            on_points, on_cells = self._attributes(grid, len(mesh.points), count)
            points, cells = points | on_points, cells | on_cells
        notes = ["The file holds several meshes; the first was used."] * (len(meshes) > 1)
        for grid in (grid for leaves in tops for grid in leaves if self._is_tags(grid)):
            cells |= self._tags(grid, mesh, count, notes)
        return RawMesh(mesh.points, mesh.blocks, points, cells, tuple(notes))

    def _is_tags(self, grid: Element) -> bool:
        """DOLFINx writes tags as a grid that lists some cells of the mesh again, and borrows its points."""
        return grid.find("Topology") is not None and grid.find("Geometry") is None

    def _tags(self, grid: Element, mesh: RawMesh, count: int, notes: list[str]) -> dict[str, Floats]:
        """The tags of cells, with 0 where a cell has none. Those of facets match no cell."""

        def listed(blocks: list[Block]) -> dict[frozenset[int], int]:
            return {
                frozenset(corners): row
                for block in blocks
                for corners, row in zip(block.nodes[:, : block.corners].tolist(), block.rows, strict=False)
            }

        blocks = self._blocks(self._target(grid.findall("Topology")[0]))
        own = listed(mesh.blocks)
        pairs = np.array([(own[cell], row) for cell, row in listed(blocks).items() if cell in own])
        fields = {}
        tagged = sum(len(block.rows) for block in blocks)
        for name, values in self._attributes(grid, 0, tagged)[1].items() if len(pairs) else ():
            fields[name] = np.zeros((count, *values.shape[1:]))
            fields[name][pairs[:, 0]] = values[pairs[:, 1]]
            if len(pairs) < count:
                notes.append(f"The field {name!r} is 0 in the {count - len(pairs)} cell(s) that have no tag.")
        return fields

    def _leaves(self, grid: Element) -> list[Element]:
        children = grid.findall("Grid")
        if grid.get("CollectionType", "").lower() == "temporal" and children:
            # Later steps often take their mesh from the first.
            last = self._leaves(children[-1])
            return last if all(map(self._has_mesh, last)) else self._leaves(children[0]) + last
        return [leaf for child in children for leaf in self._leaves(child)] or [grid]

    def _has_mesh(self, grid: Element) -> bool:
        return grid.find("Topology") is not None and grid.find("Geometry") is not None

    def _grid(self, grid: Element) -> RawMesh:
        geometry, topology = (self._target(grid.findall(tag)[0]) for tag in ("Geometry", "Topology"))
        blocks = self._blocks(topology)
        layout = _kind(geometry, "GeometryType", "xyz")
        arrays = [self._array(item) for item in geometry.findall("DataItem")]
        if layout in ("x_y", "x_y_z"):
            points = np.column_stack([array.ravel() for array in arrays])
        elif layout in ("x", "xy", "xyz"):
            points = arrays[0].reshape(-1, len(layout))
        else:
            raise InputError(f"Its geometry is of type {layout.upper()}. Export an unstructured grid.")
        data = self._attributes(grid, len(points), sum(len(block.rows) for block in blocks))
        return RawMesh(points, blocks, *data)

    def _blocks(self, topology: Element) -> list[Block]:
        name = _kind(topology, "TopologyType", "")
        if name.startswith(("tet", "hex", "wedge", "pyramid", "polyhedron")):
            raise InputError(VOLUME)
        codes = [code for code, (names, *_) in _CELLS.items() if name in names.split()]
        if not codes and name != "mixed":
            raise InputError(f"Its topology is of type {name!r}. Export an unstructured grid of triangles.")
        nodes = whole(self._array(topology.findall("DataItem")[0]))
        base = int(topology.get("BaseOffset", 0))
        if name == "mixed":
            return _mixed(nodes.ravel(), base)
        size = _CELLS[codes[0]][1] or int(topology.get("NodesPerElement") or nodes.shape[-1])
        nodes = nodes.reshape(-1, size)
        return _block(codes[0], nodes - base, np.arange(len(nodes)))

    def _attributes(
        self, grid: Element, points: int, cells: int
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        found: dict[str, dict[str, Floats]] = {"node": {}, "cell": {}}
        for attribute in grid.findall("Attribute"):
            centre, items = attribute.get("Center", "node").lower(), attribute.findall("DataItem")
            if centre in found and len(items) == 1 and not len(items[0]):
                values = self._array(items[0])
                if len(values) == (points if centre == "node" else cells):
                    found[centre][attribute.get("Name", "")] = values
        return found["node"], found["cell"]

    def _target(self, element: Element) -> Element:
        reference = element.get("Reference")
        if reference is None:
            return element
        address = (element.text or "") if reference.upper() == "XML" else reference
        return self._target(self.root.findall(re.sub("^/Xdmf", ".", address.strip()))[0])

    def _array(self, item: Element) -> Floats:
        item = self._target(item)
        if len(item):
            raise InputError("A DataItem is computed from others. Export the mesh with plain arrays.")
        text, form = (item.text or "").strip(), item.get("Format", "xml").lower()
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        if form == "hdf":
            address, _, part = text.partition("|")
            name, _, dataset = address.rpartition(":")
            values = _hdf(self._file(name), dataset, _slices(part))
            return values.reshape(shape) if part else values
        if form == "xml":
            return numbers(text.split()).reshape(shape)
        number = (item.get("NumberType") or item.get("DataType") or "float").lower()
        order = ">" if item.get("Endian", "").lower() == "big" else "<"
        dtype = order + {"float": "f", "int": "i", "uint": "u"}[number] + item.get("Precision", "4")
        content = self._file(text).read_bytes()
        return np.frombuffer(content, dtype, int(np.prod(shape)), int(item.get("Seek", 0))).reshape(shape)

    def _file(self, name: str) -> Path:
        """The file named, or one of that name beside the XDMF file if the pair has been moved."""
        for path in (self.folder / name, self.folder / PureWindowsPath(name).name):
            if path.is_file():
                return path
        raise InputError(f"Its data file, {name}, is missing. Put it beside this file.")


def _slices(text: str) -> tuple[slice, ...]:
    """OpenGeoSys takes one time from an array by "starts:strides:counts:shape" after its name."""
    axes = zip(*(map(int, part.split()) for part in text.split(":")[:3]), strict=True)
    return tuple(slice(start, start + stride * count, stride) for start, stride, count in axes)


def _hdf(path: Path, dataset: str, part: tuple[slice, ...]) -> Floats:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            values = np.atleast_1d(file[dataset][part])
    except (OSError, KeyError, RuntimeError):
        raise InputError(f"Cannot read {dataset} from {path.name}. Export the mesh again.") from None
    return values if values.dtype.kind in "iuf" else values.astype(float)


def _block(code: int, nodes: Integers, rows: Integers) -> list[Block]:
    _, _, corners, per_side = _CELLS[code]
    if code == 1:  # kept, as lines, only so that the cell data lines up
        return [Block(nodes[:0, [0, 0]], 2, rows)]
    if code == 2 and nodes.shape[1] != 2:
        links = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
        return [Block(links, 2, np.repeat(rows, nodes.shape[1] - 1))]
    if nodes.shape[1] < 3 and not corners:
        raise ValueError("a polygon has fewer than three corners")
    return [Block(nodes, corners or nodes.shape[1], rows, per_side)]


def _mixed(stream: Integers, base: int) -> list[Block]:
    found: dict[tuple[int, int], list[tuple[int, int]]] = {}
    values, position, row = stream.tolist(), 0, 0
    while position < len(values):
        code = values[position]
        if code in _SOLID_CODES:
            raise InputError(VOLUME)
        size = _CELLS[code][1]
        if not size:
            position += 1
            size = max(values[position], 1)
        if position + size >= len(values):
            raise ValueError("the topology is cut short")
        found.setdefault((code, size), []).append((position + 1, row))
        position, row = position + 1 + size, row + 1
    blocks = []
    for (code, size), cells in found.items():
        starts, rows = np.array(cells).T
        blocks += _block(code, stream[starts[:, None] + np.arange(size)] - base, rows)
    return blocks


def _joined(parts: list[RawMesh]) -> RawMesh:
    """The pieces of a spatial collection as one mesh, with the data that all of them have."""
    blocks, points, cells = [], 0, 0
    for part in parts:
        if any(((block.nodes < 0) | (block.nodes >= len(part.points))).any() for block in part.blocks):
            raise ValueError("a cell refers to a node that is not there")
        blocks += [Block(b.nodes + points, b.corners, b.rows + cells, b.per_side) for b in part.blocks]
        points, cells = points + len(part.points), cells + sum(len(block.rows) for block in part.blocks)
    data = [
        {
            name: np.concatenate([one[name] for one in each])
            for name in each[0]
            if all(name in one for one in each)
        }
        for each in ([part.point_data for part in parts], [part.cell_data for part in parts])
    ]
    return RawMesh(np.vstack([part.points for part in parts]), blocks, data[0], data[1])
