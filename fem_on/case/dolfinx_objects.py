"""DOLFINx meshes and Functions, gathered to arrays on every rank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from fem_on.arrays import Floats, Integers
from fem_on.case.case import Case
from fem_on.case.rules import field_tables
from fem_on.case.schema import TABLES, is_dolfinx
from fem_on.data.coverage import report_gap
from fem_on.data.placement import Placement
from fem_on.data.scaling import Scaling
from fem_on.errors import InputError
from fem_on.geometry import Locator, Mesh

_HIGHEST_DEGREE = 12


def localise(case: Case, *, alone: bool = False) -> Case:
    """The case with its DOLFINx objects turned into arrays; collective on their communicators.

    Args:
        alone: The caller is on one rank only, so an object spread over several cannot be gathered.
    """
    changes: dict[str, Any] = {}
    fields = field_tables({name: case.get(name) for name in TABLES})
    for key in ("domain.mesh", *(f"{name}.function" for name in fields)):
        if not is_dolfinx(value := case.get(key)):
            continue
        mesh = value if key == "domain.mesh" else value.function_space.mesh
        if alone and mesh.comm.size > 1:
            raise InputError(f"{key} is spread over several ranks. Call localise(case) on all of them first.")
        changes[key] = _gather_mesh(mesh, key)[0] if value is mesh else _gather_function(value, key)
    return case.replace(changes) if changes else case


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """A polynomial on each cell of a mesh, by its values at the nodes of `_lattice`."""

    mesh: Mesh
    degree: int
    nodal: Floats

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.mesh)

    @property
    def spacing(self) -> float:
        return float(self.mesh.volumes.min() ** (1 / self.mesh.dim) / self.degree)

    def __call__(self, points: Floats) -> Floats:
        """The values at points in the mesh's coordinates; one outside takes the nearest value."""
        mesh = self.mesh
        cells, shares = self.locator.locate(points)
        if (outside := cells < 0).any():
            nearest = self.locator.interpolate(mesh.points, points[outside])
            cells[outside], shares[outside] = self.locator.locate(nearest)
        values = np.zeros(len(points))
        for node, powers in enumerate(_lattice(mesh.dim, self.degree)):
            basis = np.ones(len(points))
            for corner, power in enumerate(powers):
                for step in range(power):
                    basis *= (self.degree * shares[:, corner] - step) / (step + 1)
            values += basis * self.nodal[cells, node]
        return np.where(cells < 0, np.nan, values)

    def placed(self, key: str, scaling: Scaling) -> Callable[[Floats, float], Floats]:
        """As a function of dimensionless points, once it is found to cover the domain."""
        if self.mesh.dim != scaling.domain.dim:
            raise InputError(f"{key} is on a {self.mesh.dim}D mesh, but the domain is {scaling.domain.dim}D.")
        outside = self.locator.locate(scaling.placement.to_file(scaling.probes))[0] < 0
        report_gap(key, float(outside.mean()), scaling.notes, "Define it on a mesh that covers the domain.")
        return partial(self._at, scaling.placement)

    def _at(self, placement: Placement, points: Floats, time: float) -> Floats:
        return self(placement.to_file(points))


def _lattice(dim: int, degree: int) -> Integers:
    """The barycentric coordinates, times the degree, of evenly spaced nodes in a cell."""
    return np.array([node for node in product(range(degree + 1), repeat=dim + 1) if sum(node) == degree])


def _local_cells(mesh: Any) -> tuple[Integers, Integers]:
    """This rank's cells cut into simplices through all their nodes, and the cell that each came from."""
    import basix

    geometry, dim = mesh.geometry, mesh.topology.dim
    element = geometry.cmaps[0]
    variant = basix.LagrangeVariant(element.variant)
    reference = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), element.degree, variant)
    nodes = np.asarray(reference.points)
    if dim == 1:
        order = np.argsort(nodes[:, 0])
        pattern = np.column_stack([order[:-1], order[1:]])
    else:
        pattern = Delaunay(nodes).simplices
        pattern = pattern[Mesh(nodes, pattern).volumes > 1e-10]
    owned = mesh.topology.index_map(dim).size_local
    return geometry.dofmaps[0][:owned][:, pattern].reshape(-1, dim + 1), np.repeat(
        np.arange(owned), len(pattern)
    )


def _gather_mesh(mesh: Any, key: str) -> tuple[Mesh, Integers]:
    """The mesh in its input order, and the order that the ranks' simplices were put in."""
    dim = mesh.topology.dim
    if dim not in (1, 2):
        raise InputError(f"{key} is on a {dim}D mesh, but fem_on works in 1D and 2D.")
    simplices, parents = _local_cells(mesh)
    numbers = np.asarray(mesh.geometry.input_global_indices)
    ranks = np.asarray(mesh.topology.original_cell_index)[parents]
    pieces = mesh.comm.allgather((numbers, np.array(mesh.geometry.x, float), numbers[simplices], ranks))
    numbers, points, cells, ranks = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    kept, first = np.unique(numbers, return_index=True)
    extent = np.ptp(points, axis=0)
    if extent[dim:].max() > 1e-10 * extent.max():
        raise InputError(f"{key} must lie {'along the x axis' if dim == 1 else 'in a plane of constant z'}.")
    order = np.argsort(ranks, kind="stable")
    return Mesh(np.ascontiguousarray(points[first, :dim]), np.searchsorted(kept, cells[order])), order


def _gather_function(function: Any, key: str) -> PiecewisePolynomial:
    mesh = function.function_space.mesh
    whole, order = _gather_mesh(mesh, key)
    # On a quadrilateral, a product of two polynomials has twice the degree.
    degree = function.function_space.ufl_element().embedded_superdegree
    degree = int(
        np.clip(degree * (2 if mesh.topology.cell_name() == "quadrilateral" else 1), 1, _HIGHEST_DEGREE)
    )
    shares = _lattice(whole.dim, degree) / degree
    simplices, parents = _local_cells(mesh)
    nodes = (shares @ mesh.geometry.x[simplices]).reshape(-1, 3).astype(mesh.geometry.x.dtype)
    # The values at ghost nodes may be stale, and the user's own array is left as it is.
    function = function.copy()
    function.x.scatter_forward()
    values = function.eval(nodes, np.repeat(parents, len(shares)).astype(np.int32)) if len(nodes) else []
    nodal = np.concatenate(mesh.comm.allgather(np.reshape(values, (-1, len(shares)))))
    if np.iscomplexobj(nodal):
        raise InputError(f"{key} must be real.")
    return PiecewisePolynomial(whole, degree, nodal[order].astype(float))
