"""KS on the disc in FiPy: a graded mesh, exponentially fitted convection, growing steps, extrapolation."""

import os
import time
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from jobs.references import gaussian

os.environ["FIPY_SOLVERS"] = "scipy"

import fipy
import gmsh
from fipy.meshes.mesh2D import Mesh2D


class _Orthogonal(Mesh2D):
    """Triangles centred on their circumcentres. From centroids, two-point fluxes stall at 0.3% error."""

    def _calcCellCenters(self) -> Floats:
        faces = np.asarray(self.cellFaceIDs)[:2]
        ends = self.vertexCoords[:, np.asarray(self.faceVertexIDs)[:, faces]]
        along, middle = (ends[:, 1] - ends[:, 0]).T, ends.mean(axis=1).T
        return np.linalg.solve(along, (along * middle).sum(axis=2, keepdims=True))[..., 0].T


def simulate(
    pe1: float, sigma: float, times: Sequence[float], repeats: int, mesh: dict, steps: list[int], orders: int
) -> dict:
    """`orders` runs of implicit Euler, on 1, 2, ... times the `steps` to each output, extrapolated."""
    _march(*_problem(_disc(0.1, 0.1, 0.1, 0.0), pe1, sigma), times[:1], [1])
    best = {"given_mesh": np.inf, "end_to_end": np.inf}
    for _ in range(repeats):
        began = time.perf_counter()
        arrays = _disc(**mesh)
        meshed = time.perf_counter()
        problem = _problem(arrays, pe1, sigma)
        counts = range(1, orders + 1)
        runs = [_march(*problem, times, [count * n for n in steps]) for count in counts]
        uptakes = np.polynomial.polynomial.polyfit(1 / np.array(counts), runs, orders - 1)[0]
        ended = time.perf_counter()
        best = {
            "given_mesh": min(best["given_mesh"], ended - meshed),
            "end_to_end": min(best["end_to_end"], ended - began),
        }
    return {"uptakes": list(uptakes), **best, "unknowns": len(problem[1]), "version": fipy.__version__}


def _disc(near: float, far: float, radius: float, growth: float) -> tuple[Floats, Floats, Floats]:
    """Triangles of size `near` out to `radius`, then growing to `far`: vertices, faces and cells."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.Smoothing", 5)
        gmsh.model.occ.addDisk(0, 0, 0, 0.5, 0.5)
        gmsh.model.occ.synchronize()
        field = gmsh.model.mesh.field
        field.setAsBackgroundMesh(size := field.add("MathEval"))
        field.setString(size, "F", f"Min({far}, {near} + {growth} * Max(0, Sqrt(x^2 + y^2) - {radius}))")
        gmsh.model.mesh.generate(2)
        tags, points, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(2)[1]
    finally:
        gmsh.finalize()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], corners).reshape(-1, 3)
    sides = np.sort(np.stack([cells, np.roll(cells, 1, axis=1)], axis=2), axis=2)
    _, first, numbers = np.unique(sides @ [len(tags), 1], return_index=True, return_inverse=True)
    return points.reshape(-1, 3)[order, :2].T, sides.reshape(-1, 2)[first].T, numbers.reshape(-1, 3).T


def _problem(arrays: tuple[Floats, Floats, Floats], pe1: float, sigma: float) -> tuple[Any, Any, Floats]:
    mesh = _Orthogonal(*arrays)
    stimulant = fipy.CellVariable(mesh, value=gaussian(np.hypot(*mesh.cellCenters.value), sigma, 2))
    drift = fipy.FaceVariable(mesh, rank=1, value=pe1 * stimulant.faceGrad.value * mesh.interiorFaces.value)
    equation = fipy.TransientTerm() + fipy.ExponentialConvectionTerm(drift) == fipy.DiffusionTerm(1.0)
    return equation, fipy.CellVariable(mesh, value=1.0), stimulant.value * mesh.cellVolumes


def _march(
    equation: Any, density: Any, weights: Floats, times: Sequence[float], steps: list[int]
) -> list[float]:
    density.value = 1.0
    solver, total, uptakes = fipy.LinearLUSolver(tolerance=1e-10), 0.0, []
    for (start, end), count in zip(pairwise([0.0, *times]), steps, strict=True):
        for step in np.diff(np.linspace(start**0.5, end**0.5, count + 1) ** 2):
            equation.solve(density, solver, dt=step)
            total += step * (weights @ density.value)
        uptakes.append(total)
    return uptakes
