"""Steps of Alexander's L-stable, third-order diagonally implicit Runge-Kutta method."""

import math
from collections.abc import Iterator

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import SolveError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.transport import Transport
from fem_on.linalg.context import SolverContext
from fem_on.model.problem import Numerics
from fem_on.solvers.keller_segel.stage import Stage, StageSolver
from fem_on.solvers.stepper import State

_GAMMA = 0.43586652150845899942
_WEIGHTS = np.array([-1.5 * _GAMMA**2 + 4 * _GAMMA - 0.25, 1.5 * _GAMMA**2 - 5 * _GAMMA + 1.25, _GAMMA])
_EARLIER = (np.empty(0), np.array([(1 - _GAMMA) / 2]), _WEIGHTS[:2])
_TIMES = (_GAMMA, (1 + _GAMMA) / 2, 1.0)
# The weights less those of a second-order method on the first two stages.
_ERROR = _WEIGHTS - np.array([_GAMMA, 1 - 2 * _GAMMA, 0.0]) / (1 - _GAMMA)

# The estimate is of the embedded method; the error of a whole run is several times less.
_SHARE_OF_ACCURACY = 0.3
_MOST_GROWTH = 5.0
# A step that could grow by less than this keeps its length, if that saves a factorisation.
_WORTH_GROWING = 2.0
_MOST_REJECTIONS = 30


class KellerSegel:
    def __init__(
        self, transport: Transport, energy: FreeEnergy, numerics: Numerics, context: SolverContext
    ) -> None:
        self._energy, self._context, self._space = energy, context, transport.space
        self._fixed = numerics.time_step
        self._tolerance = _SHARE_OF_ACCURACY * numerics.accuracy
        newton = numerics.tolerance or 1e-3 * numerics.accuracy
        constant = not (energy.locals or energy.poisson or energy.transient)
        self._worth_growing = _WORTH_GROWING if constant else 1.0
        self._stage = StageSolver(transport, energy, context, newton, numerics.max_iterations)

    def evolve(self, state: State, stops: list[float]) -> Iterator[State]:
        if not state.memory:
            yield state.at_start()
        proposal = self._fixed or state.memory.get("step") or self._first_step(state)
        for stop in stops:
            while state.time < stop * (1 - 1e-12):
                state = self._step(state, self._next_change(state.time, stop, proposal), proposal)
                proposal = state.memory["step"]
                yield state

    def _next_change(self, time: float, stop: float, proposal: float) -> float:
        """The furthest that a step may go without overlooking a change in the stimulant."""
        timeline = self._energy.timeline
        if timeline is None or self._fixed:
            return stop
        changes = timeline.between(time * (1 + 1e-9), min(time + proposal, stop) * (1 - 1e-9))
        return float(changes[0]) if len(changes) else stop

    def _first_step(self, state: State) -> float:
        """The time in which a hundredth of the population would move at its first speed."""
        energy, edges = self._energy, self._stage.edges
        potential = energy.landscape(0.0) + energy.attraction(state.density) - energy.excess(state.density, 1)
        speed = self._space.total(np.abs(edges.outflow(edges.flux(state.density, potential))))
        mass = self._space.integral(state.density)
        return 0.01 / (speed / mass + 10 / self._space.diffusion_time)

    def _step(self, state: State, stop: float, proposal: float) -> State:
        for _ in range(_MOST_REJECTIONS):
            self._context.heartbeat()
            left = stop - state.time
            count = max(1, math.ceil(left / proposal - 1e-6))
            length = left / count if count <= 4 else proposal
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    result, error = self._attempt(state, length, stop if count == 1 else state.time + length)
            except SolveError as failure:
                cause, proposal = str(failure), proposal if self._stage.retreat() else length / 4
            else:
                growth = min(0.85 * max(error, 1e-9) ** (-1 / 3), _MOST_GROWTH)
                if error <= 1 or self._fixed:
                    self._context.counts["steps"] += 1
                    wanted = length * (1.0 if 0.9 < growth < self._worth_growing else growth)
                    # A step cut short by an output says nothing against the longer one.
                    wanted = max(wanted, proposal) if growth >= 1 else wanted
                    result.memory["step"] = self._fixed or wanted
                    return result
                cause, proposal = "its error stayed too large", length * max(growth, 0.1)
            self._context.counts["rejected_steps"] += 1
            if proposal <= 1e-12 * state.time:
                break
        raise SolveError(f"however short the time step, {cause}")

    def _attempt(self, state: State, length: float, time: float) -> tuple[State, float]:
        """The state one step on, and its estimated error over the tolerance."""
        space, energy, edges = self._space, self._energy, self._stage.edges
        stages: list[Stage] = []
        rises, trails = np.empty((3, space.size)), np.empty((3, space.size))
        rates = np.empty(3)
        for k, earlier in enumerate(_EARLIER):
            base = state.density + earlier @ rises[:k]
            base_source = None if state.source is None else state.source + earlier @ trails[:k]
            guess = base + _GAMMA * rises[k - 1] if k else state.density
            moment = state.time + _TIMES[k] * length
            stage = self._stage(guess, base, base_source, moment, _GAMMA * length, k == 0)
            stages.append(stage)
            rises[k] = (stage.density - base) / _GAMMA
            if stage.source is not None:
                trails[k] = (stage.source - base_source) / _GAMMA
            rates[k] = (energy.stimulant(moment) * stage.density) @ space.mass
        rates = space.add(rates)

        moved = sum(length * weight * stage.flux for weight, stage in zip(_WEIGHTS, stages, strict=True))
        density = edges.transfer(state.density, np.asarray(moved))
        if density is None:
            raise SolveError("the density could not be kept non-negative")
        if not energy.admits(density):
            raise SolveError("the density reached a value where a LocalTerm is not finite and convex")
        source = stages[-1].source
        free_energy = energy(density, time, source)
        result = State(time, density, state.uptake + length * _WEIGHTS @ rates, free_energy, source=source)

        # Stiff modes are damped by the method, so they are damped in its error estimate too.
        off = np.abs(self._stage.damped(_ERROR @ rises)) + np.abs(density - stages[-1].density)
        errors = self._relative_errors(result, off, abs(length * _ERROR @ rates), length)
        if energy.pe2 > 0:
            # Attraction can grow a faint ripple into a cluster, so the ripple must be followed while faint.
            lost, change, mass = space.add(
                np.stack([off, np.abs(density - state.density), density]) @ space.mass
            )
            errors.append(lost / (3 * change + 1e-6 * mass))
        if source is not None:
            errors.append(space.maximum(np.abs(energy.attraction(_ERROR @ trails))))
        if not np.isfinite([*errors, free_energy]).all():
            raise SolveError("the density left the range of floating point")
        error = max(errors) / self._tolerance
        slack = 1e-13 * (abs(free_energy) + space.integral(density))
        if (error <= 1 or self._fixed) and not energy.transient and free_energy > state.free_energy + slack:
            raise SolveError("the free energy rose")
        return result, error

    def _relative_errors(self, result: State, off: Floats, uptake_off: float, length: float) -> list[float]:
        """Of the density, the uptake rate and the uptake."""
        space, size = self._space, np.abs(self._energy.stimulant(result.time))
        mass, lost, rate, rate_off = space.add(
            np.stack([result.density, off, size * result.density, size * off]) @ space.mass
        )
        rate += 1e-7 * mass * space.maximum(size) + 1e-300
        least = 0.0 if self._energy.timeline is None else 0.01 * mass * self._energy.timeline.exposure
        return [lost / mass, rate_off / rate, uptake_off / (abs(result.uptake) + length * rate + least)]
