"""The terms of equations/reactions.py at the vertices, and their integration in time."""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from fem_on.arrays import Floats
from fem_on.equations import reactions
from fem_on.equations.symbols import Expression, symbols
from fem_on.errors import SolveError
from fem_on.fem.habitat import SampledHabitat
from fem_on.fem.pointwise import pointwise
from fem_on.fem.space import Space
from fem_on.model.problem import Physics

# Far below any accuracy that a case can ask for.
_GROWTH_TOLERANCE = 1e-9
_FOOD_TOLERANCE = 1e-12
# The built-in eating and regrowth are linear in the food, and take one.
_MOST_ITERATIONS = 50
# The rate of growth per head is taken at this density where there is less.
_NEARLY_ZERO = 1e-100


class Reactions:
    """Growth and food, apart from movement.

    Attributes:
        grows: Whether anybody is born or dies.
        eats: Whether the stimulant is eaten, so that a state must carry what is left as its `food`.
    """

    def __init__(
        self, space: Space, physics: Physics, habitat: SampledHabitat, given: Callable[[float], Floats]
    ) -> None:
        s = symbols(space.dim)
        self._space, self._symbols, self._habitat, self._given = space, s, habitat, given
        self._growth = pointwise(reactions.growth(s.rho, habitat.symbols, physics))
        self._growth.require([s.rho, *habitat.steady], "The growth")
        self._eating = pointwise(reactions.eating(s.rho, s.S1, physics))
        self._change = pointwise(reactions.regrowth(s.S1, s.given, physics) - self._eating.expression)
        self._linear = self._change.degrees(s.S1) <= {0, 1}
        self.grows = not self._growth.is_zero
        self.eats = not self._eating.is_zero

    def grown(self, density: Floats, length: float) -> tuple[Floats, float, float]:
        """The density after growing for a time without moving, and the masses born and died. Collective."""
        from scipy.integrate import solve_ivp

        space = self._space

        def per_head(_: float, gain: Floats) -> Floats:
            rho = np.maximum(density * np.exp(gain), _NEARLY_ZERO)
            return self._growth(self._habitat.steady | {self._symbols.rho: rho}, space.size) / rho

        # In the logarithm the density stays positive, and thin places are followed as well as crowded ones.
        with np.errstate(over="ignore", invalid="ignore"):
            tolerances = {"rtol": _GROWTH_TOLERANCE, "atol": _GROWTH_TOLERANCE}
            solution = solve_ivp(per_head, (0, length), np.zeros(space.size), "DOP853", **tolerances)
            after = density * np.exp(solution.y[:, -1])
        if space.maximum(after if solution.success else np.inf) == np.inf:
            raise SolveError(
                "the population grew without bound.", "Set model.capacity, or lower model.growth."
            )
        return after, *self.births_and_deaths(space.mass * (after - density))

    def births_and_deaths(self, gained: Floats) -> tuple[float, float]:
        """The totals of the mass `gained` at each vertex, where it is positive and where negative."""
        born, died = self._space.add([np.maximum(gained, 0).sum(), np.maximum(-gained, 0).sum()])
        return float(born), float(died)

    def fed(self, food: Floats, density: Floats, start: float, length: float) -> tuple[Floats, Floats, float]:
        """The food after a fixed density has fed on it, the uptake at each vertex, and the total eaten.

        This is the exponential Rosenbrock-Euler step, which is exact where the equation is linear in the
        food and the given stimulant is steady. Collective.
        """
        values, size = self._values(food, density, start + length / 2), self._space.size
        change = length * self._change(values, size)
        z = length * self._change.diff(self._symbols.S1)(values, size)
        # (exprel(z) - 1) / z, by its series where that would cancel.
        second = np.divide(exprel(z) - 1, z, out=1 / 2 + z / 6 + z**2 / 24, where=np.abs(z) > 1e-4)
        mean = food + second * change
        eaten = length * self._space.integral(self.eating(mean, density))
        # Only round-off can take an exact solution below zero.
        return np.maximum(food + exprel(z) * change, 0.0), length * mean * density, eaten

    def eating(self, food: Floats, density: Floats) -> Floats:
        return self._eating({self._symbols.S1: food, self._symbols.rho: density}, self._space.size)

    def implicit(
        self, base: Floats, density: Floats, time: float, length: float
    ) -> tuple[Floats, Floats, Floats]:
        """Solves food = base + length d(food)/dt. Gives the food and its derivatives by base and density."""
        s, size, food = self._symbols, self._space.size, base
        for _ in range(_MOST_ITERATIONS):
            values = self._values(food, density, time)
            by_base = 1 / (1 - length * self._change.diff(s.S1)(values, size))
            step = by_base * (base - food + length * self._change(values, size))
            food = values[s.S1] = food + step
            maximum = self._space.maximum
            if self._linear or maximum(np.abs(step)) <= _FOOD_TOLERANCE * maximum(np.abs(food)):
                return food, by_base, by_base * length * self._change.diff(s.rho)(values, size)
        raise SolveError("the equation of the food did not converge")

    def _values(self, food: Floats, density: Floats, time: float) -> dict[Expression, Floats]:
        s = self._symbols
        return {s.S1: food, s.rho: density, s.given: self._given(time)}
