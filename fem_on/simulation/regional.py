"""The population and the uptake inside each named region, as columns of the series."""

from typing import Any

import numpy as np

from fem_on.case.regions import column_name
from fem_on.runtime.parallel import on_root
from fem_on.solvers.discretisation import Discretisation
from fem_on.solvers.stepper import State


class RegionalTotals:
    """Collective, for a problem with regions.

    Attributes:
        uptakes: The dimensionless uptake in each region so far. It is replaced, never changed in place.
    """

    def __init__(self, model: Discretisation, uptakes: Any) -> None:
        space, regions = model.space, model.problem.regions
        self._space, self._scales = space, model.problem.scales
        names, weights = space.comm.bcast(
            on_root(space.comm, lambda: (regions.names, regions.weights(model.mesh)))
        )
        self._names, self._weights = list(map(column_name, names)), weights[:, space.input_indices]
        self.uptakes = np.zeros(len(names)) if uptakes is None else np.array(uptakes)

    def advance(self, state: State) -> None:
        """Must see every state, recorded or not."""
        if state.time > 0:
            self.uptakes = self.uptakes + self._space.add(self._weights @ state.taken)

    def columns(self, state: State) -> dict[str, float]:
        scales, row = self._scales, dict[str, float]()
        populations = self._space.add(self._weights @ state.density) * scales.mass
        uptakes = self.uptakes * (scales.stimulant * scales.mass * scales.time)
        for name, population, uptake in zip(self._names, populations, uptakes, strict=True):
            row |= {f"population_in_{name}": population, f"uptake_in_{name}": uptake}
        return row
