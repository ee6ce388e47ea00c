"""Read a .msh file, or mesh a .geo script that has been checked."""

import re
import signal
from typing import Any

import gmsh
import numpy as np


def read(
    path: str, script_seconds: float = 0, mesh_seconds: float = 0, vertices: float = 0
) -> dict[str, Any]:
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    try:
        if not script_seconds:
            gmsh.merge(path)
            return _extract([-1], [])
        signal.setitimer(signal.ITIMER_REAL, script_seconds)
        gmsh.merge(path)
        signal.setitimer(signal.ITIMER_REAL, mesh_seconds)
        return _mesh(vertices)
    except Exception as error:  # gmsh raises nothing more specific
        said = [line[7:] for line in gmsh.logger.get() if line.startswith("Error: ")]
        reason = re.sub(r"'[^']*', |\bu_", "", said[0] if said else str(error)).strip()[:200]
        mend = "Mend the script" if script_seconds else "The file is damaged: export it again"
        return {"error": f"gmsh stopped ({reason}). {mend}."}


def _mesh(limit: float) -> dict[str, Any]:
    model = gmsh.model
    if model.getEntities(3):
        return {"volume": True}
    dim = 2 if model.getEntities(2) else 1
    every = [tag for _, tag in model.getEntities(dim)]
    groups = model.getPhysicalGroups(dim)
    named = sorted({int(tag) for group in groups for tag in model.getEntitiesForPhysicalGroup(*group)})
    notes = []
    if named and len(named) < len(every):
        kind = "surface" if dim == 2 else "curve"
        notes.append(f"Left out {len(every) - len(named)} {kind}(s) in no physical group, as Gmsh does.")
    if every and not len(model.mesh.getElementTypes(dim)):
        if (count := _fewest_vertices(dim)) > limit:
            return {"error": f"Its mesh would have over {count:.1g} vertices. Raise the script's mesh sizes."}
        model.mesh.generate(dim)
    for tag in named or every:
        if not len(model.mesh.getElementTypes(dim, tag)):
            return {
                "error": f"gmsh made no cells in entity {tag}. See that its outline does not touch itself."
            }
    return _extract(named or every, notes, (dim,))


def _fewest_vertices(dim: int) -> float:
    """A low estimate from the sizes set at points and for the whole model."""
    size = gmsh.option.getNumber("Mesh.MeshSizeMax")
    at_points = gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))
    if len(at_points) and at_points.min() > 0 and gmsh.option.getNumber("Mesh.MeshSizeFromPoints"):
        size = min(size, at_points.max())
    size = max(size, gmsh.option.getNumber("Mesh.MeshSizeMin")) * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    spans = np.sort(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0))[-dim:]
    return float(np.prod(spans / max(size, 1e-100)) / 4)


def _extract(entities: list[int], notes: list[str], dims: tuple[int, ...] = (2, 1)) -> dict[str, Any]:
    mesh = gmsh.model.mesh
    if len(mesh.getElementTypes(3)):
        return {"volume": True}
    tags, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    tags, first = np.unique(tags.astype(np.int64), return_index=True)
    blocks, numbers, count = [], [np.empty(0, dtype=np.int64)], 0
    for dim, entity in ((dim, entity) for dim in dims for entity in entities):
        for kind, cells, nodes in zip(*mesh.getElements(dim, entity), strict=True):
            _, _, order, _, _, corners = mesh.getElementProperties(kind)
            rows = count + np.arange(len(cells))
            blocks.append((nodes.reshape(len(cells), -1), corners, order - 1, rows))
            numbers.append(cells.astype(np.int64))
            count += len(cells)
    result = {"points": coordinates.reshape(-1, 3)[first], "tags": tags, "blocks": blocks, "notes": notes}
    return result | _data(tags, np.concatenate(numbers), blocks)


def _data(node_tags: Any, cell_tags: Any, blocks: list[Any]) -> dict[str, Any]:
    """The last step of each view, with NaN where it has no value."""
    found: dict[str, Any] = {"point": {}, "cell": {}}
    for view in gmsh.view.getTags():
        try:
            name = gmsh.view.option.getString(view, "Name")
        except UnicodeDecodeError:
            name = f"view {view}"
        step = int(gmsh.view.option.getNumber(view, "NbTimeStep")) - 1
        kind, tags, rows, _, width = gmsh.view.getModelData(view, step)
        if kind == "ElementNodeData":
            cells = (nodes for block in blocks for nodes in block[0])
            nodes_of = dict(zip(cell_tags.tolist(), cells, strict=True))
            pairs = [
                pair
                for tag, row in zip(tags.tolist(), rows, strict=True)
                for pair in zip(nodes_of.get(tag, ()), row.reshape(-1, width), strict=False)
            ]
            tags, rows = [tag for tag, _ in pairs], [row for _, row in pairs]
        known = cell_tags if kind == "ElementData" else node_tags
        labels, index = np.unique(np.append(known, np.array(tags, dtype=np.int64)), return_inverse=True)
        totals = np.zeros((len(labels), width))
        np.add.at(totals, index[len(known) :], np.reshape(rows, (-1, width)))
        with np.errstate(invalid="ignore"):
            means = totals / np.bincount(index[len(known) :], minlength=len(labels))[:, None]
        found["cell" if kind == "ElementData" else "point"][name] = means[index[: len(known)]]
    return found
