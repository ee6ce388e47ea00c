"""Sweep forward, sweep backward, and relax the velocity: (1 + kappa) u <- grad phi + kappa u."""

import math

import numpy as np
import psutil

from fem_on.arrays import Floats
from fem_on.errors import InputError, SolveError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.transport import Transport
from fem_on.linalg.context import SolverContext
from fem_on.model.problem import Numerics
from fem_on.solvers.navigation.algorithm1.relaxation import Relaxation
from fem_on.solvers.navigation.algorithm1.steps import carried_over, euler_error, even_steps
from fem_on.solvers.navigation.algorithm1.upwind import Flow, Motion, UpwindScheme
from fem_on.solvers.navigation.window import Path, Window

# The paper's own.
_PAPER_TOLERANCE = 1e-6
# Generous, as the iterations grow with tau / h^2.
_MOST_ITERATIONS = 200_000
_FEWEST_STEPS = 2
# The Courant number aimed at, that at which steps are added, and that which keeps the density positive.
_AIM, _CROWDED, _CFL = 0.7, 0.9, 1 - 1e-9
# From this residual down, the path is good enough to judge the time steps by.
_ROUGH = 0.05
# Slower than this share of the speed of diffusion across the domain, a population is at rest.
_REST = 0.1
# Truncation errors partly cancel, and their sum is at least about this many times the error they leave.
_OVERESTIMATE = 2.0
_SHORTEST_STEP = 1e-18
# Room for twenty arrays of floats.
_BYTES_AN_EDGE_AND_STEP = 160
_USE_NEWTON = 'solver.window = "newton"'


class RelaxedWindows:
    """Solves a chain of windows on time steps of its own; of a window's nodes it keeps only the cuts."""

    def __init__(
        self,
        transport: Transport,
        energy: FreeEnergy,
        context: SolverContext,
        numerics: Numerics,
        initial: Floats,
    ) -> None:
        _require_suitable(energy, numerics, initial)
        self._scheme, self._context, self._space = UpwindScheme(transport, energy), context, transport.space
        self._numerics, self._paper = numerics, numerics.stopping == "paper"
        self._tolerance = numerics.tolerance or (_PAPER_TOLERANCE if self._paper else numerics.accuracy / 10)
        self._relaxation = Relaxation(numerics.relaxation, self._space)
        self._fixed = numerics.slices is not None or numerics.time_step is not None
        self._count = numerics.slices or _FEWEST_STEPS
        self._last: Flow | None = None
        edges = self._space.maximum(len(self._scheme.weights))
        free = -self._space.maximum(-psutil.virtual_memory().available)
        self._most_steps = (
            free / min(context.comm.size, psutil.cpu_count() or 1) / edges / _BYTES_AN_EDGE_AND_STEP
        )

    def solve(self, window: Window, again: bool) -> Path:
        tau, space = float(window.nodes[-1]), self._space
        if self._numerics.time_step is not None:
            self._count = max(1, math.ceil(tau / self._numerics.time_step - 1e-9))
        self._window = window
        self._mass, self._span = space.integral(window.density), min(tau / space.diffusion_time, 1.0)
        motion, values = self._descend(self._start())
        self._last = motion.flow
        if not self._fixed:
            self._count = min(self._count, self._steps_for(motion.flow, self._error(motion)))
        levels = motion.densities[:, : space.size]
        densities = np.concatenate([(levels[:-1] + levels[1:]) / 2, levels[-1:]])
        return Path(motion.flow.nodes, densities, values, motion.kinetic)

    def _start(self) -> Motion:
        """The last window's velocities, where they beat standing still."""
        scheme, nodes = self._scheme, self._nodes()
        rest = scheme.forward(
            self._window, scheme.flow(nodes, np.zeros((len(nodes) - 1, len(scheme.weights))))
        )
        # The paper's rule stops short, so a warm start would make its answer depend on the windows before.
        if self._last is None or self._paper:
            return rest
        flow = scheme.flow(nodes, carried_over(self._last, nodes))
        if flow.courant > _CFL:
            return rest
        return min(rest, scheme.forward(self._window, flow), key=lambda motion: motion.cost)

    def _descend(self, motion: Motion) -> tuple[Motion, Floats]:
        scheme, most = self._scheme, self._numerics.max_iterations or _MOST_ITERATIONS
        values, direction = scheme.backward(motion)
        change, judged = math.inf, False
        for done in range(most + 1):
            residual = self._residual(motion, direction)
            stop = (change if self._paper else residual) <= self._tolerance
            judge = stop or (residual <= _ROUGH and not judged)
            judged = judged or judge
            if not self._fixed:
                error = self._error(motion) if judge else 0.0
                if error > 1 or motion.flow.courant > _CROWDED:
                    motion = self._on_more_steps(motion, self._steps_for(motion.flow, error))
                    values, direction = scheme.backward(motion)
                    change = math.inf
                    continue
            if stop:
                return motion, values
            if done == most:
                break
            self._context.heartbeat()
            self._context.counts["algorithm1_iterations"] += 1
            moved = self._relax(motion, direction)
            values, following = scheme.backward(moved)
            if moved.flow.nodes is motion.flow.nodes:
                if self._paper:
                    change = self._relaxation.step * scheme.norm(motion.flow.nodes, direction)
                self._relaxation.learn(direction, following, moved.metric)
            motion, direction = moved, following
        raise SolveError(
            f"{most} iterations of Algorithm 1 left a residual of {residual:.1e}.",
            f"Raise solver.max_iterations, or use a coarser mesh or {_USE_NEWTON}.",
        )

    def _relax(self, motion: Motion, direction: Floats) -> Motion:
        """The next iterate, which passes the CFL and descent checks, or else this one on more steps."""
        relaxation, flow = self._relaxation, motion.flow
        while relaxation.step > _SHORTEST_STEP:
            trial = self._scheme.flow(flow.nodes, flow.velocity + relaxation.step * direction)
            if trial.courant <= _CFL:
                moved = self._scheme.forward(self._window, trial)
                self._context.counts["algorithm1_sweeps"] += 1
                if moved.cost <= motion.cost + motion.noise:
                    return moved
                if relaxation.fixed:
                    raise SolveError(
                        f"the cost rose by {moved.cost - motion.cost:.1e} in an iteration of Algorithm 1.",
                        "Raise solver.relaxation, or leave it out to have it adapted.",
                    )
            elif self._fixed and (relaxation.fixed or flow.courant > 0.9999):
                key = "Raise solver.slices" if self._numerics.slices else "Lower solver.time_step"
                raise SolveError(
                    f"{self._count} steps a window break the CFL condition of Algorithm 1: a vertex "
                    f"would lose more than its mass in one.",
                    f"{key}, or leave it out to have it chosen"
                    + ("; too low a solver.relaxation has the same effect." if relaxation.fixed else "."),
                )
            elif relaxation.fixed:
                return self._on_more_steps(motion, min(self._steps_for(trial, 0.0), 4 * self._count))
            relaxation.shorten()
        raise SolveError(
            "no relaxation lowers the cost in Algorithm 1.", f"Use a finer mesh, or {_USE_NEWTON}."
        )

    def _residual(self, motion: Motion, direction: Floats) -> float:
        """The root mean square of grad phi - u over that of u, as the searchers meet them."""
        rest = _REST**2 * self._mass * self._span**2 * self._space.diffusion_time / motion.flow.nodes[-1]
        residual = math.sqrt(self._scheme.mean_square(motion, direction) / (2 * motion.kinetic + rest))
        if not math.isfinite(residual):
            raise SolveError("Algorithm 1 left the range of valid densities.", f"Use {_USE_NEWTON}.")
        return residual

    def _error(self, motion: Motion) -> float:
        """The error of the time steps, in units of the accuracy."""
        error = euler_error(motion, self._space, _REST * self._mass * self._span)
        return error / (_OVERESTIMATE * self._numerics.accuracy)

    def _steps_for(self, flow: Flow, error: float) -> int:
        return max(_FEWEST_STEPS, math.ceil(self._count * max(flow.courant, error) / _AIM))

    def _on_more_steps(self, motion: Motion, count: int) -> Motion:
        self._count = count
        while True:
            nodes = self._nodes()
            flow = self._scheme.flow(nodes, carried_over(motion.flow, nodes))
            if flow.courant <= _CFL:
                return self._scheme.forward(self._window, flow)
            # A fast flow in a step that a cut had made short can spread to longer ones.
            self._count = math.ceil(self._count * flow.courant / _AIM)

    def _nodes(self) -> Floats:
        if self._count > self._most_steps:
            raise SolveError(
                f"the {self._count:,} steps of a window of Algorithm 1 do not fit in memory.",
                f"Use fewer steps, a coarser mesh, or {_USE_NEWTON}.",
            )
        return even_steps(self._window.nodes, self._count)


def _require_suitable(energy: FreeEnergy, numerics: Numerics, initial: Floats) -> None:
    space = energy.space
    if energy.ceiling is not None:
        raise InputError(f"Algorithm 1 cannot keep the density below model.rho_max. Set {_USE_NEWTON}.")
    if numerics.slices is not None and numerics.time_step is not None:
        raise InputError("solver.slices and solver.time_step both fix the steps of Algorithm 1. Keep one.")
    if energy.entropy and space.maximum((initial <= 0) & (space.piece_means(initial) > 0)) > 0:
        raise InputError(
            "Algorithm 1 takes the logarithm of the density, and the initial density is zero in places. "
            f"Add a small background to [initial], or set {_USE_NEWTON}."
        )
