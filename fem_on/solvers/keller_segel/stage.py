"""One implicit stage of a Keller-Segel step: M (y - base) + length outflow(y) = 0."""

from dataclasses import dataclass

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import SolveError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.transport import Transport
from fem_on.linalg.context import MULTIGRID, SolverContext
from fem_on.linalg.linear import Krylov, Matrix, Solver
from fem_on.solvers.keller_segel.fluxes import Edges, Slopes
from fem_on.solvers.keller_segel.signal import SlowSignal

_NEWTON_STEPS = 12
_KRYLOV_RTOL = 3e-3
# From here multigrid is as quick as a factorisation, and shares out better, unless the drift is strong.
_MULTIGRID_FROM = 50_000


@dataclass(frozen=True)
class Stage:
    """A solved stage. The flux matches the density exactly, whatever error Newton's method left."""

    density: Floats
    flux: Floats
    source: Floats | None


class StageSolver:
    """Newton's method, keeping its factorisation for as long as it converges quickly."""

    def __init__(
        self,
        transport: Transport,
        energy: FreeEnergy,
        context: SolverContext,
        tolerance: float,
        most: int | None,
    ) -> None:
        self._energy, self._context, self._space = energy, context, transport.space
        self._tolerance, self._most = tolerance, most or _NEWTON_STEPS
        self.edges = Edges(transport, energy.entropy)
        self.edges.bend(energy.landscape(0.0))
        self._linear = not energy.locals and energy.poisson is None
        self._matrix = Matrix(context, self._space.size, *transport.pattern)
        vertices = self._space.vertices
        self._on_trial = (
            context.method == "auto" and vertices >= _MULTIGRID_FROM and not context.iterative(vertices)
        )
        options = context.factorisation("lu", vertices)
        if self._on_trial or context.iterative(vertices):
            rtol, most = (1e-6, 25) if self._on_trial else (1e-8, 200)
            options = {
                "ksp_type": "gmres",
                "ksp_pc_side": "right",
                "ksp_rtol": rtol,
                "ksp_max_it": most,
                **MULTIGRID,
            }
        self._solve = Solver(context, "step", self._matrix.mat, options)
        self._krylov = None if energy.poisson is None else Krylov(context, self._space.size)
        self._signal = (
            SlowSignal(energy.poisson, energy.signal_time, context)
            if energy.poisson and energy.signal_time
            else None
        )
        self._slopes: Slopes | None = None
        self._length, self._rate = 0.0, 0.5

    def __call__(
        self, guess: Floats, base: Floats, base_source: Floats | None, time: float, length: float, first: bool
    ) -> Stage:
        """Solves a stage from `guess`. The `first` of a step linearises afresh."""
        space, edges, landscape = self._space, self.edges, self._energy.landscape(time)
        if self._energy.transient:
            edges.bend(landscape)
        if self._linear:
            if self._slopes is None or self._energy.transient:
                self._factorise(edges.slopes(guess, landscape), length)
            elif abs(length - self._length) > 1e-12 * length:
                self._factorise(self._slopes, length)
            assert self._slopes is not None
            flux = edges.change(self._slopes, guess)
            step = self._solve(space.mass * (base - guess) - length * edges.outflow(flux))
            return Stage(guess + step, flux + edges.change(self._slopes, step), None)

        density, total, last, stale = guess, space.integral(base), np.inf, first
        source = self._source(density, base_source, length)
        pull = self._energy.attraction(source)
        for _ in range(self._most):
            self._context.counts["newton_iterations"] += 1
            potential = landscape + pull - self._energy.excess(density, 1)
            if stale:
                self._factorise(self._with_pressure(density, potential, total), length)
            flux = edges.flux(density, potential)
            step, trail, gain = self._step(
                space.mass * (base - density) - length * edges.outflow(flux), length
            )
            density, source, pull = density + step, source + trail, pull + gain
            size = space.integral(np.abs(step)) / total
            if not size < 2 * last:
                break
            # Until a stage has a rate of convergence of its own, it goes warily by the last one seen.
            self._rate = min(size / last if np.isfinite(last) else max(1.5 * self._rate, _KRYLOV_RTOL), 0.9)
            if size * self._rate / (1 - self._rate) <= self._tolerance:
                return Stage(
                    density, flux + self._change(step, gain), None if base_source is None else source
                )
            last, stale = size, np.isfinite(last) and self._rate > 0.2
        self._rate = 0.5
        raise SolveError("Newton's method did not converge")

    def damped(self, error: Floats) -> Floats:
        """What one implicit stage leaves of an error, roughly."""
        tolerances = self._solve.ksp.getTolerances()
        self._solve.ksp.setTolerances(rtol=1e-2)
        try:
            return self._solve(self._space.mass * error)
        finally:
            self._solve.ksp.setTolerances(*tolerances)

    def retreat(self) -> bool:
        """After a failure, gives up multigrid if it was only on trial. Says whether it did."""
        if not self._on_trial:
            return False
        self._context.release(self._solve)
        self._context.counts["switches_to_direct"] += 1
        options = self._context.factorisation("lu", self._space.vertices)
        self._solve, self._on_trial = Solver(self._context, "step", self._matrix.mat, options), False
        return True

    def _source(self, density: Floats, base: Floats | None, length: float) -> Floats:
        if self._signal is None or base is None:
            return density
        return base + self._signal.response(density - base, length)

    def _with_pressure(self, density: Floats, potential: Floats, total: float) -> Slopes:
        """The slopes of the flux, with the local terms' share of the potential differentiated too."""
        slopes = self.edges.slopes(density, potential)
        if not self._energy.locals:
            return slopes
        # rho^m with m < 2 is infinitely curved at zero, which would freeze Newton's method there.
        curvature = self._energy.excess(np.maximum(density, 1e-6 * total / self._space.volume), 2)
        here, there = self.edges.ends(curvature)
        return Slopes(
            slopes.here + slopes.mobility * here, slopes.there - slopes.mobility * there, slopes.mobility
        )

    def _factorise(self, slopes: Slopes, length: float) -> None:
        self._slopes, self._length = slopes, length
        self._matrix.set(self.edges.jacobian(slopes, length))
        self._context.counts["factorisations"] += 1

    def _change(self, step: Floats, gain: Floats) -> Floats:
        assert self._slopes is not None
        return self.edges.change(self._slopes, step) + self._slopes.mobility * self.edges.rise(gain)

    def _step(self, residual: Floats, length: float) -> tuple[Floats, Floats, Floats]:
        """The Newton step in the density, in the signal's source, and in the signal's pull."""

        def follow(step: Floats) -> tuple[Floats, Floats, Floats]:
            trail = step if self._signal is None else self._signal.response(step, length)
            return step, trail, self._energy.attraction(trail)

        def jacobian(step: Floats) -> Floats:
            change = self._change(step, follow(step)[2])
            return self._space.mass * step + length * self.edges.outflow(change)

        if self._krylov is None:
            return follow(self._solve(residual))
        return follow(self._krylov(jacobian, self._solve, residual, _KRYLOV_RTOL, 60))
