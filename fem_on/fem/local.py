"""Local energy densities f(rho) at the vertices, with their first two derivatives."""

import inspect
from dataclasses import dataclass
from typing import Any, Protocol

import basix.ufl
import ufl

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.fem.space import Space
from fem_on.model.terms import LocalTerm
from fem_on.runtime.jit import compile_form
from fem_on.runtime.stack import dolfinx


class LocalEnergy(Protocol):
    def __call__(self, density: Floats, order: int) -> Floats:
        """The derivative of f of the given order, from 0 to 2, at a positive density."""


@dataclass(frozen=True)
class PowerEnergy:
    coefficient: float
    exponent: float

    def __call__(self, density: Floats, order: int) -> Floats:
        factor = (1.0, self.exponent, self.exponent * (self.exponent - 1))[order]
        return self.coefficient * factor * density ** (self.exponent - order)


class FormEnergy:
    """A user's UFL expression, differentiated by UFL and assembled with vertex quadrature."""

    def __init__(self, term: LocalTerm, space: Space) -> None:
        self._space = space
        self._density = dolfinx.fem.Function(space.V)
        derivatives = _derivatives(term, self._density, space.mesh)
        dx = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        v = ufl.TestFunction(space.V)
        # The added zero keeps the form alive where UFL simplifies a derivative away.
        zero = dolfinx.fem.Constant(space.mesh, 0.0)
        self._forms = [compile_form((f + zero) * v * dx) for f in derivatives]

    def __call__(self, density: Floats, order: int) -> Floats:
        self._density.x.array[: self._space.size] = density
        self._density.x.scatter_forward()
        return self._space.assemble(self._forms[order]) / self._space.mass


def signature(term: LocalTerm, dim: int) -> str:
    """A name for a term's expression, the same in every process."""
    cell = "interval" if dim == 1 else "triangle"
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    density = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", cell, 1)))
    return (_derivatives(term, density, mesh)[0] * ufl.dx(mesh)).signature()


def _derivatives(term: LocalTerm, density: Any, mesh: Any) -> list[Any]:
    rho = ufl.variable(density)
    try:
        parameters = inspect.signature(term.density).parameters.values()
        count = sum(parameter.default is parameter.empty for parameter in parameters)
        f = ufl.as_ufl(term.density(*(rho, ufl.SpatialCoordinate(mesh))[:count]))
        if f.ufl_shape != () or list(ufl.algorithms.extract_coefficients(f)) != [density]:
            raise ValueError("it must be a scalar that depends on rho, and on no other Function")
        if ufl.algorithms.extract_type(f, ufl.classes.CompoundDerivative):
            raise ValueError("it must be local, without gradients")
    except Exception as error:
        raise InputError(f"A LocalTerm is not a UFL expression of (rho) or (rho, x): {error}") from error
    return [f, ufl.diff(f, rho), ufl.diff(ufl.diff(f, rho), rho)]
