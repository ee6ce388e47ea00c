"""The Hamiltonian of equations/navigation.py at the vertices."""

from functools import lru_cache

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fem_on.arrays import Floats
from fem_on.equations import navigation
from fem_on.equations.symbols import Expression, symbols
from fem_on.fem.habitat import SampledHabitat
from fem_on.fem.pointwise import Pointwise, integrand, pointwise
from fem_on.fem.space import Space


class Hamiltonian:
    def __init__(self, space: Space, habitat: SampledHabitat) -> None:
        s = self._symbols = symbols(space.dim)
        self._space, self._habitat = space, habitat
        self._function = _of_p(integrand(navigation.lagrangian(s.rho, s.phi, habitat.symbols)), space.dim)

    def velocity(self, gradient: Floats, time: float) -> Floats:
        """dH/dp, where p is the `gradient` of the value function."""
        values = self._habitat.at(time) | dict(zip(self._symbols.p, gradient.T, strict=True))
        return np.column_stack([self._function.diff(p)(values, self._space.size) for p in self._symbols.p])

    def is_geodesic(self) -> bool:
        """Whether H = |p|^2 / 2, so that planners keep a constant speed along shortest paths. Collective."""
        s, function, space = self._symbols, self._function, self._space
        if function.degrees(*s.p) != {2} or not set(function.inputs) <= {*s.p, *self._habitat.steady}:
            return False
        values = self._habitat.steady | dict.fromkeys(s.p, 0.0)
        hessian = np.array([[function.diff(p).diff(q)(values, space.size) for p in s.p] for q in s.p])
        return space.maximum(np.abs(hessian - np.eye(space.dim)[:, :, None])) <= 1e-14


@lru_cache(maxsize=8)
def _of_p(lagrangian: Expression, dim: int) -> Pointwise:
    s = symbols(dim)
    changes = {s.rho: 1.0, ufl.grad(s.phi): ufl.as_vector(s.p)}
    function = pointwise(ufl.replace(expand_derivatives(lagrangian), changes))
    function.require([*s.p, s.a, *s.c, s.x], "The Hamiltonian")
    return function
