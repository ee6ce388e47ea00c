"""The variational forms that DOLFINx assembles, each a function of its space."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import ufl

from fem_on.runtime.jit import compile_unbound
from fem_on.runtime.stack import MPI, dolfinx

type Definition = Callable[..., Any]


def lumped_mass(space: Any) -> Any:
    return ufl.TestFunction(space) * ufl.dx


def stiffness(space: Any) -> Any:
    return ufl.dot(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx


def slope(space: Any, axis: int) -> Any:
    return ufl.TestFunction(space).dx(axis) * ufl.dx


_compiled: dict[tuple[Any, ...], Any] = {}


def bound(definition: Definition, space: Any, *arguments: Any) -> Any:
    """A form ready to assemble on `space`. A process compiles it once for all its meshes."""
    mesh, element = space.mesh, space.ufl_element()
    key = (definition, element, *arguments)
    # Ranks may have run cases of their own, and compiling is collective.
    if mesh.comm.allreduce(key not in _compiled, MPI.LOR):
        geometry = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=(mesh.geometry.dim,))
        form = definition(ufl.FunctionSpace(ufl.Mesh(geometry), element), *arguments)
        _compiled[key] = compile_unbound(form, mesh.comm)
    compiled = _compiled[key]
    return dolfinx.fem.create_form(compiled, [space] * compiled.ufcx_form.rank, mesh, {}, {}, {})
