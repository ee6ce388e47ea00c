"""The slow signal of equations/signal.py, (D / D2) d_t S2 - lap S2 = rho.

S2 is kept as the potential G q of a source q that trails the density: (D / D2) d_t G q = rho - q.
It so meets the same wall condition as the Poisson model, which it becomes when q = rho. Unless the
walls absorb, the mean of S2 over a piece is left out of the time derivative: no searcher feels it.
"""

from fem_on.arrays import Floats
from fem_on.fem.poisson import Poisson
from fem_on.linalg.context import SolverContext
from fem_on.linalg.linear import Krylov

# Well below Newton's tolerance, so that the response is linear to the iteration that uses it.
_RTOL, _MOST_ITERATIONS = 1e-8, 200


class SlowSignal:
    def __init__(self, poisson: Poisson, signal_time: float, grows: bool, context: SolverContext) -> None:
        self._poisson, self._signal_time, self._grows = poisson, signal_time, grows
        self._krylov = Krylov(context, poisson.space.size)

    def response(self, lead: Floats, length: float) -> Floats:
        """How far q moves in an implicit step of `length`, when the density is `lead` ahead of it."""
        poisson, rate = self._poisson, self._signal_time / length

        def approximate(source: Floats) -> Floats:
            return poisson.screened_source(source, rate)

        def exact(source: Floats) -> Floats:
            signal = poisson(source)
            return source + rate * (signal - poisson.space.piece_means(signal))

        if poisson.walls != "free-space":
            return approximate(lead)
        # The preconditioner moves no mass, so the mass that growth adds to q is set apart.
        mean = poisson.space.piece_means(lead)
        if not self._grows:
            return self._krylov(exact, approximate, lead - mean, _RTOL, _MOST_ITERATIONS)
        return mean + self._krylov(exact, approximate, lead - exact(mean), _RTOL, _MOST_ITERATIONS)
