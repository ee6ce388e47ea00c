"""The mesh that a problem needs for its accuracy. Serial."""

import os
from collections.abc import Callable, Iterator

import numpy as np

from fem_on.arrays import Floats
from fem_on.case import Case, resolve
from fem_on.geometry import Mesh, limit_gradation, refine
from fem_on.geometry.delaunay import make_delaunay
from fem_on.model.problem import Field, Problem
from fem_on.model.terms import Congestion, Interaction, LocalTerm, Power, Term, terms_of
from fem_on.simulation.guards import can_collapse, require_memory
from fem_on.simulation.indicators import Derivatives, probed_curvature, sizes_for
from fem_on.simulation.pilot import snapshots

# int h^2 |curvature| over int |field|, for each unit of accuracy, by dimension. Vertices are cheap in 1D.
_BUDGET = {1: 1.0, 2: float(os.environ.get("BUD", 20.0))}
_DISSIPATION = float(os.environ.get("DIS", 1.0))
# At an accuracy of 1%, the longest edge as a share of the domain's size.
_LONGEST = {1: 0.01, 2: float(os.environ.get("LON", 0.04))}
_GRADATION = float(os.environ.get("GRA", 0.2))
_MOST_VERTICES = 40_000
_LARGEST_PILOT = 100_000
# Sizes can be read off a mesh this much coarser than they are.
_READABLE = 2.0
_ROUNDS = 8


def mesh_for(case: Case) -> tuple[Problem, Mesh]:
    """A case's problem, and the dimensionless mesh that a run of it would use."""
    problem = resolve(case)
    return problem, choose_mesh(problem, terms_of(problem.physics))[0]


def choose_mesh(problem: Problem, terms: list[Term], ranks: int = 1) -> tuple[Mesh, list[str]]:
    """The mesh, and warnings where it falls short of the accuracy."""
    domain, numerics = problem.domain, problem.numerics
    if numerics.mesh_size is not None:
        require_memory(problem, _vertices(domain.area / numerics.mesh_size**domain.dim, domain.dim), ranks)
        return domain.uniform(numerics.mesh_size), []
    if not numerics.refine and (supplied := domain.as_supplied()) is not None:
        return supplied, []
    grading = _Grading(problem, terms)
    background, sizes = grading.sizes()
    require_memory(problem, max(_count(background, sizes), len(background.points)), ranks)
    return domain.graded(background, sizes), grading.warnings


def _vertices(squares: float, dim: int) -> float:
    return squares * (1.0 if dim == 1 else 2 / np.sqrt(3))


def _count(mesh: Mesh, sizes: Floats) -> float:
    return _vertices(float(mesh.volumes @ sizes[mesh.cells].mean(axis=1) ** -mesh.dim), mesh.dim)


class _Grading:
    """Refines a background mesh until it can read the sizes that the data, then a pilot run, ask for."""

    def __init__(self, problem: Problem, terms: list[Term]) -> None:
        self._problem, self._terms = problem, terms
        dim, accuracy = problem.domain.dim, problem.numerics.accuracy
        self._extent = problem.domain.area ** (1 / dim)
        self._budget = _BUDGET[dim] * accuracy
        self._longest = self._extent * min(_LONGEST[dim] * np.sqrt(accuracy / 0.01), 0.15)
        self._most = _MOST_VERTICES * max(1.0, 0.01 / accuracy)
        self._gradation = _GRADATION * min(np.sqrt(accuracy / 0.01), 1.5) / (2 if dim == 1 else 1)
        self.warnings: list[str] = []

    def sizes(self) -> tuple[Mesh, Floats]:
        mesh, sizes = self._settle(self._problem.domain.coarse(), self._for_data, 3 * _ROUNDS)
        if len(mesh.points) > _LARGEST_PILOT:
            return mesh, sizes
        mass = float(mesh.weights @ self._problem.initial(mesh.points))
        # A collapse would draw vertices for ever; the run stops when it reaches the mesh's scale.
        rounds = 2 if can_collapse(self._terms, mass, mesh.dim) else _ROUNDS
        return self._settle(mesh, lambda m: np.minimum(self._for_data(m), self._for_pilot(m)), rounds)

    def _settle(self, mesh: Mesh, wanted: Callable[[Mesh], Floats], rounds: int) -> tuple[Mesh, Floats]:
        for remaining in reversed(range(rounds)):
            mesh = make_delaunay(mesh)
            sizes = self._affordable(mesh, np.clip(wanted(mesh), 1e-6 * self._extent, self._longest))
            if not remaining or refine(mesh, 1.5 * _READABLE * sizes, passes=1)[0] is mesh:
                break
            mesh = refine(mesh, _READABLE * sizes, passes=2)[0]
        return mesh, sizes

    def _affordable(self, mesh: Mesh, sizes: Floats) -> Floats:
        sizes = limit_gradation(mesh, sizes, self._gradation)
        self.warnings, floor, wanted = [], sizes.min(), _count(mesh, sizes)
        while _count(mesh, sizes) > self._most:
            floor *= 1.2
            sizes = np.maximum(sizes, floor)
            self.warnings = [
                f"solver.accuracy would need over {wanted:,.0f} vertices, and the automatic mesh stops at "
                f"{self._most:,.0f}. Check the result with `fem-on verify`, or set domain.mesh_size."
            ]
        return sizes

    def _for_data(self, mesh: Mesh) -> Floats:
        problem = self._problem
        sizes = np.full(len(mesh.points), np.inf)
        for field in (problem.stimulant, problem.initial):
            for centre, width in field.features:
                sizes = np.minimum(sizes, self._near(mesh, centre, width))
        for field, function in self._known_fields():
            values, curvature = probed_curvature(mesh, function)
            size = mesh.weights @ np.abs(values)
            sizes = np.minimum(sizes, np.maximum(sizes_for(mesh, curvature, self._budget * size), field.spacing / 2))
        return sizes

    def _near(self, mesh: Mesh, centre: tuple[float, ...], width: float) -> Floats:
        """Small enough round a narrow patch for the curvature to be seen."""
        sizes = width + 0.3 * np.linalg.norm(mesh.points - centre, axis=1)
        corners = mesh.points[mesh.cells]
        around = ((corners.min(axis=1) <= centre) & (corners.max(axis=1) >= centre)).all(axis=1)
        sizes[mesh.cells[around]] = np.minimum(sizes[mesh.cells[around]], np.maximum(width, np.ptp(corners[around], axis=1).max(axis=1) / 8)[:, None])
        return sizes

    def _known_fields(self) -> Iterator[tuple[Field, Callable[[Floats], Floats]]]:
        problem = self._problem
        stimulant, pe1 = problem.stimulant, problem.physics.pe1
        yield problem.initial, problem.initial
        for time in np.linspace(0, problem.schedule.end, 13) if stimulant.transient else [0.0]:
            yield stimulant, lambda points, time=time: stimulant(points, time)  # type: ignore[misc]
        spreading = any(
            isinstance(term, Power | LocalTerm | Congestion) or (isinstance(term, Interaction) and term.pe2 < 0)
            for term in self._terms
        )
        if not spreading and not stimulant.transient:

            def gibbs(points: Floats) -> Floats:
                landscape = pe1 * stimulant(points)
                return np.exp(landscape - landscape.max())

            yield stimulant, gibbs

    def _for_pilot(self, mesh: Mesh) -> Floats:
        derivatives, weights = Derivatives(mesh), mesh.weights
        sizes = np.full(len(mesh.points), np.inf)
        for time, density, variation in snapshots(self._problem, self._terms, mesh):
            mass = weights @ density
            sizes = np.minimum(sizes, sizes_for(mesh, derivatives(density)[1], self._budget * mass))
            # The speed of the flow is off by the error in the dissipation, as at a door or a corner.
            slopes, curvature = derivatives(variation)
            dissipation = weights @ (density * slopes) + mass / time
            budget = _DISSIPATION * self._budget * dissipation
            sizes = np.minimum(sizes, sizes_for(mesh, density * curvature**2, budget))
        return sizes
