"""What happens at each point apart from movement, in Keller-Segel and Optimal Navigation alike:

    d_t rho = ... + growth rho (1 - rho / capacity)
    d_t S1 = -consumption rho S1 + regrowth (given - S1),        S1 = given at t = 0

where `given` is the stimulant of the case. A negative growth is mortality.
"""

from fem_on.equations.symbols import Expression, Habitat
from fem_on.model.problem import Physics


def growth(rho: Expression, habitat: Habitat, physics: Physics) -> Expression:
    """Births less deaths. It must vanish with rho."""
    crowding = 0 if physics.capacity is None else rho / physics.capacity
    return physics.growth * rho * (1 - crowding)


def eating(rho: Expression, S1: Expression, physics: Physics) -> Expression:
    return physics.consumption * rho * S1


def regrowth(S1: Expression, given: Expression, physics: Physics) -> Expression:
    return physics.regrowth * (given - S1)
