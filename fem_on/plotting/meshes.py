"""A picture of a mesh."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fem_on.geometry import Mesh
from fem_on.plotting.style import frame_map, label, map_shape, new_figure, save_figure


def draw_mesh(mesh: Mesh, path: Path, units: Mapping[str, str]) -> None:
    """Write a PNG file of the triangles, or in 1D of the cells' lengths."""
    if mesh.dim == 1:
        figure = new_figure(8, 4)
        panel = figure.add_subplot(yscale="log", ylabel=label("cell length", units, "coordinates"))
        panel.plot(mesh.points[mesh.cells, 0].mean(axis=1), mesh.volumes, ".", markersize=3)
        panel.set_xlabel(label("x", units, "coordinates"))
        panel.set_ylim(mesh.volumes.min() / 2, mesh.volumes.max() * 2)
    else:
        figure = new_figure(10, 1 + 9 * map_shape(mesh.points, units))
        panel = figure.add_subplot()
        frame_map(panel, mesh.points, units)
        width = float(np.clip(25 / np.sqrt(len(mesh.points)), 0.05, 0.6))
        panel.triplot(*mesh.points.T, mesh.cells, color="#1f4e79", linewidth=width)
    panel.set_title(f"{len(mesh.points):,} vertices, {len(mesh.cells):,} cells")
    save_figure(figure, path)
