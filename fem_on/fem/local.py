"""Local energy densities f(rho, x) at the vertices, with their first two derivatives."""

import inspect
from typing import Any

import numpy as np
import ufl

from fem_on.arrays import Floats
from fem_on.equations.symbols import Expression, linear_element, symbols
from fem_on.errors import InputError
from fem_on.fem.pointwise import pointwise
from fem_on.fem.space import Space
from fem_on.model.terms import LocalTerm


class LocalEnergy:
    def __init__(self, f: Expression, space: Space) -> None:
        s, function = symbols(space.dim), pointwise(f)
        function.require([s.rho, s.x], "A local term of the free energy")
        self._symbols, self._points = s, space.points
        self._derivatives = function, function.diff(s.rho), function.diff(s.rho).diff(s.rho)

    def __call__(self, density: Floats, order: int, points: Floats | None = None) -> Floats:
        """The derivative of an order from 0 to 2, at a positive density. Past a pole it may be NaN."""
        values = {self._symbols.rho: density, self._symbols.x: (self._points if points is None else points).T}
        with np.errstate(all="ignore"):
            return self._derivatives[order](values, len(density))


def expression_of(term: LocalTerm, density: Any, position: Any) -> Expression:
    """A user's term, checked."""
    try:
        parameters = inspect.signature(term.density).parameters.values()
        count = sum(parameter.default is parameter.empty for parameter in parameters)
        f = ufl.as_ufl(term.density(*(ufl.variable(density), position)[:count]))
        if f.ufl_shape != () or list(ufl.algorithms.extract_coefficients(f)) != [density]:
            raise ValueError("it must be a scalar that depends on rho, and on no other Function")
        if ufl.algorithms.extract_type(f, ufl.classes.CompoundDerivative):
            raise ValueError("it must be local, without gradients")
    except Exception as error:
        raise InputError(f"A LocalTerm is not a UFL expression of (rho) or (rho, x): {error}") from error
    return f


def signature(term: LocalTerm, dim: int) -> str:
    """A name for a term's expression, the same in every process. Checkpoints store it."""
    mesh = ufl.Mesh(linear_element(dim, shape=(dim,)))
    density = ufl.Coefficient(ufl.FunctionSpace(mesh, linear_element(dim)))
    return (expression_of(term, density, ufl.SpatialCoordinate(mesh)) * ufl.dx(mesh)).signature()
