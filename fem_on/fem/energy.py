"""The free energy of a density on the mesh, as both solvers see it."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import xlogy

from fem_on.arrays import Floats
from fem_on.fem.local import FormEnergy, LocalEnergy, PowerEnergy
from fem_on.fem.poisson import Poisson
from fem_on.fem.space import Space
from fem_on.linalg.context import SolverContext
from fem_on.model.terms import Congestion, Entropy, Interaction, LocalTerm, Power, Stimulus, Term
from fem_on.model.timeline import Timeline

# Local terms are evaluated here in place of zero, where such as rho log rho or rho^-1/2 have no value.
_NEARLY_ZERO = 1e-100


class FreeEnergy:
    """F = int( [rho log rho] + excess(rho) - V rho - (Pe2 / 2) rho G rho ), with rho <= ceiling.

    Attributes:
        stimulant: Gives S1 at a time.
        timeline: When S1 changes, if it does.
        entropy: Whether rho log rho is a term; the solvers treat its singularity exactly.
        poisson: G, or None without interaction.
    """

    def __init__(
        self,
        space: Space,
        terms: Iterable[Term],
        stimulant: Callable[[float], Floats],
        context: SolverContext,
        timeline: Timeline | None = None,
    ) -> None:
        self.space, self.stimulant, self.timeline = space, stimulant, timeline
        self.transient = timeline is not None
        self.entropy = False
        self.pe1 = self.pe2 = self.signal_time = 0.0
        self.ceiling: float | None = None
        self.poisson: Poisson | None = None
        self.locals: list[LocalEnergy] = []
        for term in terms:
            match term:
                case Entropy():
                    self.entropy = True
                case Power():
                    self.locals.append(PowerEnergy(term.coefficient, term.exponent))
                case LocalTerm():
                    self.locals.append(FormEnergy(term, space))
                case Stimulus():
                    self.pe1 = term.pe1
                case Interaction():
                    self.pe2, self.signal_time = term.pe2, term.signal_time
                    self.poisson = Poisson(space, term.walls, context)
                case Congestion():
                    self.ceiling = term.ceiling

    def excess(self, density: Floats, order: int) -> Floats:
        """A derivative of the sum of the local terms other than the entropy."""
        total = np.zeros_like(density)
        for term in self.locals:
            total += term(np.maximum(density, _NEARLY_ZERO), order)
        return total

    def local(self, density: Floats, order: int) -> Floats:
        """A derivative of the sum of all the local terms."""
        excess = self.excess(density, order)
        if not self.entropy:
            return excess
        if order == 0:
            return excess + xlogy(density, density)
        return excess + (np.log(density) + 1 if order == 1 else 1 / density)

    def admits(self, density: Floats) -> bool:
        """Whether the user's own terms are finite and convex at this density. They may have a pole."""
        at = np.maximum(density, _NEARLY_ZERO)
        return all(
            self.space.maximum(-term(at, 2) + 0 * term(at, 1)) <= 1e-12
            for term in self.locals
            if isinstance(term, FormEnergy)
        )

    def landscape(self, time: float) -> Floats:
        """V = Pe1 S1."""
        return self.pe1 * self.stimulant(time)

    def attraction(self, source: Floats) -> Floats:
        """Pe2 G source, which is linear."""
        return np.zeros_like(source) if self.poisson is None else self.pe2 * self.poisson(source)

    def variation(self, density: Floats, time: float, source: Floats | None = None) -> Floats:
        """dF/drho. A slow signal has a `source` of its own, trailing the density."""
        pull = self.attraction(density if source is None else source)
        return self.local(density, 1) - self.landscape(time) - pull

    def __call__(self, density: Floats, time: float, source: Floats | None = None) -> float:
        source = density if source is None else source
        pairs = self.attraction(source) * (density - source / 2)
        return self.space.integral(self.local(density, 0) - self.landscape(time) * density - pairs)
