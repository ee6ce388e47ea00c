"""Read a legacy or XML VTK file."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkGenericCell
from vtkmodules.vtkFiltersCore import vtkAppendFilter

_LINES = {3, 21, 35, 68}
_POLYLINE, _STRIP, _POLYGON, _PIXEL, _CURVED_POLYGON, _LAGRANGE_TRIANGLE, _LAGRANGE_QUAD = (
    4,
    6,
    7,
    8,
    36,
    69,
    70,
)
_FACES = {5: (3, 0), 9: (4, 0), 22: (3, 1), 23: (4, 1), 28: (4, 1), 30: (4, 0), 34: (3, 1)}


def read(path: str) -> dict[str, Any]:
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    reader = _reader(path)
    reader.SetFileName(path)
    reader.Update()
    data = reader.GetOutputDataObject(0)
    if (said := messages.GetOutput()) or data is None or not data.IsA("vtkDataSet"):
        text = said.decode(errors="replace") if isinstance(said, bytes) else said
        lines = [line for line in text.splitlines() if line.strip() and not re.search(r", line \d+$", line)]
        reason = re.sub(r"^.*?\(0x\w+\): ", "", lines[0]).strip(" .")[:200] if lines else "no data set"
        return {"error": f"VTK stopped ({reason}). The file is damaged or incomplete: export it again."}
    if not data.GetNumberOfCells():
        return {"points": np.empty((0, 3)), "blocks": [], "point": {}, "cell": {}}

    merger: Any = vtkAppendFilter()
    merger.AddInputData(data)
    merger.Update()
    grid = merger.GetOutput()
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    kinds = np.array([grid.GetCellType(cell) for cell in range(grid.GetNumberOfCells())])
    point, cell = (
        _arrays(grid.GetPointData(), grid.GetNumberOfPoints()),
        _arrays(grid.GetCellData(), len(kinds)),
    )
    point.pop("vtkGhostType", None)
    if "vtkGhostType" in cell:
        kinds[cell.pop("vtkGhostType").ravel().astype(int) & 32 > 0] = 0  # blanked cells
    sizes, blocks = np.diff(offsets), []
    for kind, size in np.unique(np.column_stack([kinds, sizes])[kinds > 2], axis=0).tolist():
        rows = np.flatnonzero((kinds == kind) & (sizes == size))
        if _dimension(kind) == 3:
            return {"volume": True}
        found = list(_blocks(kind, nodes[offsets[rows, None] + np.arange(size)], rows))
        if not found or any(cells.shape[1] < (2 if n == 2 else n * (1 + k)) for cells, n, k, _ in found):
            return {"error": f"Cells of VTK type {kind} with {size} nodes cannot be used. Export triangles."}
        blocks += found
    structured = not (data.IsA("vtkUnstructuredGrid") or data.IsA("vtkPolyData"))
    points = vtk_to_numpy(grid.GetPoints().GetData())
    return {"points": points, "blocks": blocks, "point": point, "cell": cell, "structured": structured}


def _reader(path: str) -> Any:
    if not path.lower().endswith(".vtk"):
        from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

        return vtkXMLGenericDataObjectReader()
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.ReadAllScalarsOn()
    reader.ReadAllVectorsOn()
    reader.ReadAllFieldsOn()
    return reader


def _dimension(kind: int) -> int:
    cell = vtkGenericCell()
    cell.SetCellType(kind)
    return cell.GetCellDimension()


def _arrays(data: Any, count: int) -> dict[str, Any]:
    arrays = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {
        str(array.GetName()): vtk_to_numpy(array)
        for array in arrays
        if array is not None and array.GetNumberOfTuples() == count and not array.IsA("vtkBitArray")
    }


def _blocks(kind: int, nodes: Any, rows: Any) -> Iterator[tuple[Any, int, int, Any]]:
    """Nodes, corners, nodes on each side and rows for the cells of one type and size."""
    size = nodes.shape[1]
    if kind in _FACES:
        yield nodes, *_FACES[kind], rows
    elif kind in _LINES:
        yield nodes, 2, 0, rows
    elif kind in (_POLYLINE, _STRIP):
        corners = 2 if kind == _POLYLINE else 3
        cells = nodes[:, np.arange(size - corners + 1)[:, None] + np.arange(corners)].reshape(-1, corners)
        real = (cells != np.roll(cells, 1, axis=1)).all(axis=1)  # strips repeat a node to turn a corner
        yield cells[real], corners, 0, np.repeat(rows, max(size - corners + 1, 0))[real]
    elif kind == _PIXEL and size == 4:
        yield nodes[:, [0, 1, 3, 2]], 4, 0, rows
    elif kind == _POLYGON and size > 2:
        yield nodes, size, 0, rows
    elif kind == _CURVED_POLYGON and size > 5:
        yield nodes, size // 2, 1, rows
    elif kind == _LAGRANGE_TRIANGLE:
        yield nodes, 3, max(int((np.sqrt(8 * size + 1) - 5) / 2), 0), rows
    elif kind == _LAGRANGE_QUAD and np.sqrt(size) % 1 == 0:
        yield nodes, 4, max(int(np.sqrt(size)) - 2, 0), rows
