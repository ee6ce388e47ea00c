"""A script that renders the fields in each FOLDER/job.npz with PyVista, as FOLDER/0.png and onwards.

It runs as a process of its own because VTK crashes, with no exception, where it finds no OpenGL.
"""

import sys
from pathlib import Path

import numpy as np


def render(folder: Path) -> None:
    import pyvista

    job = np.load(folder / "job.npz")
    shades = job["shades"]
    mesh = pyvista.PolyData.from_regular_faces(np.pad(job["points"], ((0, 0), (0, 1))), job["cells"])
    mesh.point_data["shade"] = shades[0]
    plotter = pyvista.Plotter(off_screen=True, window_size=job["size"].tolist(), lighting="none")
    plotter.add_mesh(mesh, cmap=job["colours"].item(), clim=(0, 1), lighting=False, show_scalar_bar=False)
    plotter.renderer.set_background("white")
    plotter.renderer.enable_parallel_projection()
    plotter.camera_position = [(0, 0, 1), (0, 0, 0), (0, 1, 0)]
    plotter.camera.parallel_scale = 1.0  # the view spans -1 to 1 in height
    plotter.show(auto_close=False)
    for number, values in enumerate(shades):
        mesh.point_data["shade"][:] = values
        plotter.render()
        plotter.screenshot(folder / f"{number}.png")
    plotter.close()


if __name__ == "__main__":
    for name in sys.argv[1:]:
        render(Path(name))
