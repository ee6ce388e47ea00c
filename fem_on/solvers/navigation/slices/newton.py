"""Newton iterations on the window equations, with a barrier at zero density and at the ceiling.

Both iterations end at the same point, where y z = (ceiling - y) p = a barrier far below the
tolerance. `full_steps` is quick from a good start; `interior_point` needs none.

Only the first three constants affect the answer. docs/schemes.md says how much the others affect the cost.
"""

from dataclasses import dataclass

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import SolveError
from fem_on.linalg.context import SolverContext
from fem_on.solvers.navigation.slices.equations import Equations, Iterate
from fem_on.solvers.navigation.slices.system import NewtonSystem

# Of the mean density: four decades under the default tolerance, and six above round-off.
_BARRIER = 1e-10
# The iteration ends once the mean of y z is within this factor of the barrier.
_FINAL_GAP = 2.0
# Where nobody is, a violated Hamilton-Jacobi inequality would hide a better route. This much in phi is 1%
# in the density.
_VIOLATION = 1e-2
_ROUND_OFF = 8 * np.finfo(float).eps
# Full steps are given up after this many that gain under a tenth, or once the residual has grown this much.
_MOST_STALLED, _DIVERGED = 4, 300.0
# The linear tolerance of full steps is this over the cells crossed in a slice, kept within these bounds,
# until the residual is below the last value.
_FORCING, _FORCING_BOUNDS, _NEAR = 0.04, (3e-4, 3e-2), 1e-4
# The linear tolerance of interior-point steps. It is tightened after a step shorter than the second value.
_INTERIOR_RTOL, _SHORT_STEP = 1e-3, 0.3
# The share of the way to a bound that a step may go, in the range usual for interior-point methods.
_TO_BOUNDARY = 0.98


class NotConverged(SolveError):
    """An iteration gave up; the caller may try another way."""


@dataclass(frozen=True)
class Progress:
    """How far a point is from the solution.

    Attributes:
        residual: The larger of the continuity residual over the flux, and the mean Hamilton-Jacobi
            residual a searcher meets. Neither shrinks with tau.
        gap: The mean of y z, in units of the final barrier.
    """

    residual: float
    gap: float
    violation: float
    size: float


class Newton:
    def __init__(self, equations: Equations, context: SolverContext, tolerance: float) -> None:
        self.equations, self._context, self._tolerance = equations, context, tolerance
        self._space, self._ceiling = equations.space, equations.energy.ceiling
        self.system = NewtonSystem(equations, context)

    def start(self, blend: float, barrier: float) -> Iterate:
        """A point at rest, its density blended with the mean, at a multiple of the final barrier."""
        self._begin()
        density = self.equations.density
        y = np.tile((1 - blend) * density + blend * self._mean, (self.equations.levels, 1))
        target = barrier * self._barrier
        return Iterate(
            np.zeros_like(y), y, target / y, y[:0] if self._ceiling is None else target / self._room(y)
        )

    def full_steps(self, point: Iterate, most: int) -> Iterate:
        """Full Newton steps, each projected back onto the barrier curve vertex by vertex."""
        self._begin()
        best, since = np.inf, 0
        for _ in range(most + 1):
            point, residual, progress = self._examine(point)
            if self._converged(progress):
                return point
            best, since = (progress.size, 0) if progress.size < 0.9 * best else (best, since + 1)
            if since > _MOST_STALLED or not progress.size < _DIVERGED * best + self._tolerance:
                break
            self._update(point)
            step = self._step(point, residual, self._barrier, self._barrier, self._forcing(progress))
            point = self._retracted(point, step)
            if not self.equations.energy.admits(point.y[-1]):
                break
        raise NotConverged(f"Newton's method stalled at a residual of {progress.residual:.1e}")

    def interior_point(self, most: int) -> Iterate:
        """Mehrotra's predictor and corrector, from a start well inside the bounds."""
        point = self.start(0.5, 1 / self._final)
        rtol = _INTERIOR_RTOL
        for _ in range(most + 1):
            point, residual, progress = self._examine(point)
            if self._converged(progress):
                return point
            self._update(point)
            lower = upper = self._barrier
            if progress.gap > _FINAL_GAP:
                guess = self._step(point, residual, 0 * lower, 0 * lower, rtol)
                reached = self._gap(point.moved(guess, self._step_length(point, guess, 1.0)))
                target = max(1.0, progress.gap * min(1.0, reached / progress.gap) ** 3) * self._barrier
                lower = target - guess.y * guess.z
                upper = target if self._ceiling is None else target + guess.y * guess.p
            step = self._step(point, residual, lower, upper, rtol)
            length = self._step_length(point, step, _TO_BOUNDARY)
            while length > 1e-12 and not self.equations.energy.admits(point.y[-1] + length * step.y[-1]):
                length /= 2
            point = point.moved(step, length)
            # A rough step is stopped short by the bounds, at vertices that weigh little in the residual.
            rtol = max(rtol / 10, 1e-8) if length < _SHORT_STEP else min(rtol * 10, _INTERIOR_RTOL)
        raise NotConverged(f"{most} interior-point iterations left a residual of {progress.residual:.1e}")

    @property
    def _final(self) -> float:
        # Over a horizon longer than the diffusion time, the value function is correspondingly flat.
        return _BARRIER * min(1.0, 1 / self.equations.horizon)

    def _begin(self) -> None:
        equations, space = self.equations, self._space
        self.system.begin()
        # Each piece of the domain keeps its own mass, and is judged against its own mean density.
        self._masses = space.piece_integrals(equations.density)
        self._mean = (self._masses / space.piece_volumes)[space.pieces]
        shares = np.full((equations.levels, 1), 1 / (equations.levels - 1))
        shares[-1] = 1.0
        self._barrier = self._final * shares * self._mean
        self._weights = space.mass / (self._mean * space.volume)

    def _room(self, y: Floats) -> Floats:
        return self._ceiling - y

    def _rescaled(self, y: Floats) -> Floats:
        """Rescales each level and piece to its exact mass, which an inexact linear solve does not keep.

        This acts on iterates, before their residual is taken, so it can hide no error.
        """
        space = self._space
        if self._ceiling is None:
            return y * (self._masses / space.piece_integrals(y))[:, space.pieces]
        for _ in range(20):
            # Scaling the odds y / (ceiling - y) keeps y within both bounds.
            room = self._room(y) / self._ceiling
            held, give = space.piece_integrals(np.stack([y, y * room]))
            if np.abs(held / self._masses - 1).max() < 1e-14:
                return y
            growth = np.expm1(np.clip((self._masses - held) / give, -2, 2))[:, space.pieces]
            y = y + y * room * growth / (1 + growth * (1 - room))
        raise NotConverged("the population does not fit under the ceiling")

    def _examine(self, point: Iterate) -> tuple[Iterate, Floats, Progress]:
        equations, space = self.equations, self._space
        y = self._rescaled(point.y)
        point = Iterate(point.phi, y, point.z, point.p)
        residual = equations.linearise(point)

        diagonal = equations.stiffness[:, equations.transport.diagonal]
        per_mass = 1 / (self._mean * space.volume)
        off, flux, noise, met, level = space.add(
            [
                np.abs(residual[0]).sum(axis=0) @ per_mass,
                np.abs(equations.outflow).sum(axis=0) @ per_mass,
                (diagonal * np.abs(point.phi) + space.mass * y).sum(axis=0) @ per_mass,
                (np.abs(residual[1]) * y).sum(axis=0) @ per_mass,
                (np.abs(point.phi) * y).sum(axis=0) @ self._weights,
            ]
        )
        ratio, slack = equations.horizon, _ROUND_OFF / self._tolerance
        continuity = off / (flux + min(ratio, 1.0) + slack * noise)
        hamilton = met / (min(1 / ratio, 1.0) + slack * level)
        inside = y > 0 if self._ceiling is None else (y > 0) & (y < self._ceiling)
        violation = space.maximum(np.where(inside, residual[1] / space.mass - point.z, np.inf))
        progress = Progress(max(continuity, hamilton), self._gap(point), violation, off + met)
        if not np.isfinite(off + met + violation):
            raise NotConverged("the iteration left the range of valid densities")
        return point, residual, progress

    def _converged(self, progress: Progress) -> bool:
        return (
            progress.residual <= self._tolerance
            and progress.gap <= _FINAL_GAP
            and progress.violation <= _VIOLATION
        )

    def _forcing(self, progress: Progress) -> float:
        """The linear tolerance: loose far away, and no tighter than the finish needs."""
        wanted = max(progress.residual, 0.1 * self._tolerance / (progress.residual + 1e-300), _NEAR)
        if progress.residual < _NEAR:
            return min(wanted, 0.1)
        # On a fine mesh a small residual in the value is a large one in the density, and could empty cells.
        return min(wanted, float(np.clip(_FORCING / (self.equations.cells_crossed + 1e-9), *_FORCING_BOUNDS)))

    def _gap(self, point: Iterate) -> float:
        products = point.y * point.z
        if self._ceiling is not None:
            products = (products + self._room(point.y) * point.p) / 2
        return float(self._space.add(products.sum(axis=0) @ self._weights)) / (2 * self._final)

    def _update(self, point: Iterate) -> None:
        self._context.heartbeat()
        self._context.counts["newton_iterations"] += 1
        self._convexity = self.equations.energy.local(point.y[-1], 2)
        self._compliance = point.z / point.y
        self._compliance[-1] += self._convexity
        if self._ceiling is not None:
            self._compliance += point.p / self._room(point.y)
        self.system.update(point.y, self._compliance)

    def _step(self, point: Iterate, residual: Floats, lower: Floats, upper: Floats, rtol: float) -> Iterate:
        """The Newton step towards y z = `lower` and (ceiling - y) p = `upper`."""
        equations, mass = self.equations, self._space.mass
        dz = lower / point.y - point.z
        dp = point.p if self._ceiling is None else upper / self._room(point.y) - point.p
        rhs = -residual
        rhs[1] -= mass * (dz if self._ceiling is None else dz - dp)
        step = self.system.solve(rhs, rtol, equations.coupled)
        if equations.coupled and equations.energy.pe2 > 0 and equations.curvature(step, self._compliance) < 0:
            raise NotConverged("the attraction makes the window's cost concave here")
        if self._ceiling is not None:
            dp = dp + point.p / self._room(point.y) * step[1]
        return Iterate(step[0], step[1], dz - point.z / point.y * step[1], dp)

    def _step_length(self, point: Iterate, step: Iterate, share: float) -> float:
        """The step length, up to one, that goes `share` of the way to the nearest bound."""
        pairs = [(point.y, step.y), (point.z, step.z)]
        if self._ceiling is not None:
            pairs += [(self._room(point.y), -step.y), (point.p, step.p)]
        steepest = self._space.maximum([(-change / value).max(initial=0.0) for value, change in pairs])
        return share / max(steepest, share)

    def _retracted(self, point: Iterate, step: Iterate) -> Iterate:
        """Trades a density past its bound for a multiplier, and a negative multiplier for density."""
        moved = point.moved(step, 1.0)
        y = moved.y
        if self.equations.energy.entropy:
            fall = np.minimum(step.y[-1] / point.y[-1], 0.0)
            y[-1] = np.where(fall < 0, point.y[-1] * np.exp(fall), y[-1])
        rate = self.system.response.copy()
        rate[-1] = 1 / (1 / rate[-1] + self._convexity)
        aim, bend = y - rate * moved.z, rate * self._barrier
        if self._ceiling is None:
            y = _positive_root(aim, bend)
            return Iterate(moved.phi, y, self._barrier / y, point.p)
        aim += rate * moved.p
        low, y, room = (
            aim < self._ceiling / 2,
            _positive_root(aim, bend),
            _positive_root(self._room(aim), bend),
        )
        y, room = np.where(
            low, (y, self._room(y)), (self._room(np.maximum(room, _ROUND_OFF * self._ceiling)), room)
        )
        return Iterate(moved.phi, y, self._barrier / y, self._barrier / room)


def _positive_root(aim: Floats, bend: Floats) -> Floats:
    """The y > 0 with y - bend / y = aim, without cancellation."""
    larger = (np.abs(aim) + np.sqrt(aim * aim + 4 * bend)) / 2
    return np.where(aim > 0, larger, bend / larger)
