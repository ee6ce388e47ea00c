"""Optimal Navigation: a chain of windows, each on as many slices as the accuracy needs."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from fem_on import limits
from fem_on.arrays import Floats
from fem_on.errors import SolveError
from fem_on.fem.energy import FreeEnergy
from fem_on.linalg.context import SolverContext
from fem_on.model.problem import Numerics
from fem_on.solvers.navigation.slices.partition import (
    disagreement,
    extrapolated_uptakes,
    level_at,
    partition,
    uptakes,
)
from fem_on.solvers.navigation.window import Path, Window, WindowSolver
from fem_on.solvers.stepper import State

# Times closer than this share of tau are the same time.
_SAME_TIME = 1e-9
# The finer of two solutions is off by a third of their difference, and may use half the accuracy.
_ACCEPT = 1.5
_COARSE_WILL_DO = 0.35
_GAIN_BY_EXTRAPOLATION = 1.7
_FADING_WINDOWS = 16
# At an accuracy of 1%, by dimension. Past these one window takes many minutes.
_MOST_SLICES = {1: 256, 2: 32}


@dataclass(frozen=True)
class _Plan:
    """The slices in use, and when to check them next.

    Attributes:
        window: The number of the next window.
        activity: How much mass moved in the window last checked.
    """

    window: int = 0
    slices: int = 2
    check: int = 0
    activity: float = 0.0
    most_slices: int = 0


@dataclass(frozen=True)
class _Solved:
    """A window's path, the uptake from its start to each density, and what it implies for the next."""

    path: Path
    uptakes: Floats
    plan: _Plan


class Navigation:
    def __init__(
        self, energy: FreeEnergy, solver: WindowSolver, tau: float, numerics: Numerics, context: SolverContext
    ) -> None:
        self._energy, self._solver, self._tau = energy, solver, tau
        self._numerics, self._context, self._space = numerics, context, energy.space
        self._most_slices = _MOST_SLICES[self._space.dim] * max(1.0, 0.01 / numerics.accuracy) ** 0.5

    def evolve(self, state: State, stops: list[float]) -> Iterator[State]:
        tau, space, plan = self._tau, self._space, _Plan(**state.memory)
        means = space.piece_means(state.density)
        occupied = (means > 1e-14 * space.maximum(means)).astype(float)
        # Slices are dear in 2D, and errors in the first windows have mostly faded by a distant first output.
        self._fading = min(stops[0] / tau, _FADING_WINDOWS) if space.dim == 2 else 1.0
        pending = [stop for stop in reversed(stops) if stop > state.time + _SAME_TIME * min(tau, stop)]
        while pending:
            start, marks = plan.window * tau, {}
            while pending and pending[-1] <= start + tau * (1 + _SAME_TIME):
                stop = pending.pop()
                marks[tau if stop - start >= tau * (1 - _SAME_TIME) else stop - start] = stop
            if pending:
                marks.setdefault(tau, (plan.window + 1) * tau)

            # An empty piece has no interior point, so it is given a population at rest that nobody sees.
            landscape = occupied * self._energy.landscape(start + tau)
            standing = np.where(occupied > 0, state.density, space.maximum(means))
            window = Window(standing, np.empty(0), landscape, occupied, start)
            solved = self._solve(window, state, sorted(marks), plan)
            self._context.counts["windows"] += 1
            most = max(plan.most_slices, int(np.count_nonzero(np.diff(solved.path.nodes))))
            plan = replace(solved.plan, window=plan.window + 1, most_slices=most)
            if not state.memory:
                yield state.at_start(solved.path.values[0])
            states = list(self._states(solved, state, marks, plan))
            yield from states
            state = states[-1]

    def _solve(self, window: Window, state: State, marks: list[float], plan: _Plan) -> _Solved:
        cuts = [mark for mark in marks if mark < self._tau]
        solved = 0

        def solve(count: int, split: int = 1) -> Path:
            nonlocal solved
            nodes = partition(self._tau, count, cuts, split)
            path = self._solver.solve(replace(window, nodes=nodes), solved > 0)
            solved += 1
            if self._space.piece_count == 1:
                return path
            return replace(path, densities=np.where(window.occupied > 0, path.densities, state.density))

        fixed = self._numerics.slices
        timeline, start = self._energy.timeline, plan.window * self._tau
        steady = timeline is None or not len(timeline.between(start, start + self._tau))
        if fixed or (plan.window < plan.check and steady and not cuts):
            path = solve(fixed or plan.slices)
            quiet = 1.5 * plan.activity + 1e-6 * self._space.integral(state.density)
            if fixed or self._moved(path, state) <= quiet:
                return _Solved(path, uptakes(path, start, self._energy), plan)
        return self._refine(solve, state, marks, plan)

    def _refine(
        self, solve: Callable[[int, int], Path], state: State, marks: list[float], plan: _Plan
    ) -> _Solved:
        """Doubles the slices until two solutions agree, and decides on the windows to come."""
        start = plan.window * self._tau
        # Large differences shrink more slowly than at second order, so a loose accuracy allows less.
        allowed = min(self._numerics.accuracy, (0.01 * self._numerics.accuracy) ** 0.5)
        allowed *= max(1.0, self._fading / (plan.window + 1)) ** 0.5
        # The first window differs too much from the second for its slices to say anything.
        count, split = 1 if plan.window == 1 else max(1, plan.slices // 2), 2
        coarse = solve(count, 1)
        while True:
            path = solve(count, split)
            in_state, in_uptake = disagreement(coarse, path, state.density, start, marks, self._energy)
            difference = max(in_state, in_uptake / _GAIN_BY_EXTRAPOLATION)
            if difference <= _ACCEPT * allowed:
                break
            if 2 * count * split > self._most_slices or 2 * len(path.nodes) > limits.SLICES:
                self._context.warnings.setdefault(
                    "slices",
                    f"In window {plan.window + 1}, {count * split} slices leave an estimated error of "
                    f"{difference / 3:.1%}, and more are not chosen automatically. Check the result with "
                    "`fem-on verify`, or set solver.slices.",
                )
                break
            coarse, split = path, 2 * split
        slices = count * split // (2 if max(in_state, in_uptake) <= _COARSE_WILL_DO * allowed else 1)
        # Only a checked window's uptake is extrapolated.
        check = plan.window + 1 + (plan.window // 2 if in_uptake <= _ACCEPT * allowed else 0)
        plan = replace(plan, slices=slices, check=check, activity=self._moved(path, state))
        return _Solved(path, extrapolated_uptakes(coarse, path, start, self._energy), plan)

    def _moved(self, path: Path, state: State) -> float:
        return self._space.integral(np.abs(path.densities[-1] - state.density))

    def _states(
        self, solved: _Solved, first: State, marks: dict[float, float], plan: _Plan
    ) -> Iterator[State]:
        """The window's densities up to its last mark."""
        path = solved.path
        times: Floats = solved.plan.window * self._tau + path.times
        for mark, time in marks.items():
            times[level_at(path, mark)] = time
        last, memory = len(times) - 1, asdict(plan)
        for level in range(level_at(path, max(marks)) + 1):
            density, time = path.densities[level], float(times[level])
            energy = self._energy(density, time) if level == last else np.nan
            if level == last and not self._energy.transient:
                self._require_descent(first, energy + path.cost)
            uptake = first.uptake + float(solved.uptakes[level])
            yield State(time, density, uptake, energy, path.value(level), None, level == last, memory)

    def _require_descent(self, first: State, cost: float) -> None:
        """Standing still costs the free energy at the start, so a true minimum costs no more."""
        slack = 1e-6 * (abs(first.free_energy) + self._space.integral(first.density))
        if cost > first.free_energy + slack:
            raise SolveError("the window's solution costs more than standing still. Lower solver.tolerance")
