"""Steps of Alexander's L-stable, third-order diagonally implicit Runge-Kutta method."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.equations.properties import Properties
from fem_on.errors import SolveError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.transport import Transport
from fem_on.linalg.context import SolverContext
from fem_on.model.problem import Numerics
from fem_on.solvers.keller_segel.quadrature import Coefficients
from fem_on.solvers.keller_segel.stage import Stage, StageSolver, Unknowns
from fem_on.solvers.reactions import Reactions
from fem_on.solvers.stepper import State

_GAMMA = 0.43586652150845899942
_WEIGHTS = np.array([-1.5 * _GAMMA**2 + 4 * _GAMMA - 0.25, 1.5 * _GAMMA**2 - 5 * _GAMMA + 1.25, _GAMMA])
_BELOW_DIAGONAL = (np.empty(0), np.array([(1 - _GAMMA) / 2]), _WEIGHTS[:2])
_TIMES = (_GAMMA, (1 + _GAMMA) / 2, 1.0)
# The weights less those of a second-order method on the first two stages.
_ERROR = _WEIGHTS - np.array([_GAMMA, 1 - 2 * _GAMMA, 0.0]) / (1 - _GAMMA)
# No stage lies in the first two fifths of a step, where data that changes in time may have a kink. These
# weights, less those of the rule that also uses the step's start, find one.
_KINK = np.append(0.0, _WEIGHTS) - np.linalg.solve(np.vander([0.0, *_TIMES]).T, 1 / np.arange(4, 0, -1))

# The estimate is of the embedded method. With this share, a whole run's error in time is tested to be
# under a quarter of the accuracy.
_SHARE_OF_ACCURACY = 0.3
# The estimate at a kink is the error itself and no bound on it, so it gets this part of that share.
_KINK_SHARE = 0.3
# Newton's method leaves an error far below that of the step.
_NEWTON_SHARE = 1e-3
# The usual limits of a step-size controller: its margin, and the most that a step grows or shrinks by.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.1
# A step that could grow by less than this keeps its length, if that saves a factorisation.
_WORTH_GROWING = 2.0
# This many steps before a stop are made equal, so that the last is no sliver.
_EVENED_STEPS = 4
# Enough to shrink a step by 18 decades.
_MOST_REJECTIONS = 30
# The method's relative error in exp(z) is 0.026 z^4 a step, so 0.26 z^3 over ten e-foldings of growth.
_ERROR_IN_GROWTH = 0.26
# Errors are relative to these shares of their natural scales where the quantities themselves are smaller.
_LEAST_CHANGE, _LEAST_RATE, _LEAST_TOTAL = 1e-6, 1e-7, 0.01


class KellerSegel:
    def __init__(
        self,
        transport: Transport,
        energy: FreeEnergy,
        coefficients: Coefficients,
        reactions: Reactions,
        equation: Properties,
        numerics: Numerics,
        context: SolverContext,
    ) -> None:
        self._energy, self._context, self._space = energy, context, transport.space
        self._coefficients, self._reactions, self._equation = coefficients, reactions, equation
        self._fixed = numerics.time_step
        self._tolerance = _SHARE_OF_ACCURACY * numerics.accuracy
        newton = numerics.tolerance or _NEWTON_SHARE * numerics.accuracy
        self._stage = StageSolver(
            transport, energy, coefficients, reactions, context, newton, numerics.max_iterations
        )
        self._worth_growing = _WORTH_GROWING if self._stage.constant else 1.0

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
        """The furthest that a step may go without overlooking a change in the stimulant or the current."""
        for timeline in (self._energy.timeline, self._coefficients.timeline):
            if timeline is not None and not self._fixed:
                changes = timeline.between(time * (1 + 1e-9), min(time + proposal, stop) * (1 - 1e-9))
                stop = float(changes[0]) if len(changes) else stop
        return stop

    def _first_step(self, state: State) -> float:
        """The time in which a hundredth of the population would move at its first speed."""
        speed = self._space.integral(np.abs(self._stage.rate(state)))
        mass = self._space.integral(state.density)
        return 0.01 / (speed / mass + 10 / self._space.diffusion_time)

    def _step(self, state: State, stop: float, proposal: float) -> State:
        for _ in range(_MOST_REJECTIONS):
            self._context.heartbeat()
            left = stop - state.time
            count = max(1, math.ceil(left / proposal - 1e-6))
            length = left / count if count <= _EVENED_STEPS else proposal
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    result, error = self._attempt(state, length, stop if count == 1 else state.time + length)
            except SolveError as failure:
                cause, mend = failure.cause, failure.mend
                proposal = proposal if self._stage.switch_to_direct() else length / 4
            else:
                growth = min(_SAFETY * max(error, 1e-9) ** (-1 / 3), _MOST_GROWTH)
                if error <= 1 or self._fixed:
                    self._context.counts["steps"] += 1
                    wanted = length * (1.0 if 0.9 < growth < self._worth_growing else growth)
                    # A step cut short by an output says nothing against the longer one.
                    wanted = max(wanted, proposal) if growth >= 1 else wanted
                    result.memory["step"] = self._fixed or wanted
                    return result
                cause, mend = "its error stayed too large", None
                proposal = length * max(growth, _MOST_SHRINKING)
            self._context.counts["rejected_steps"] += 1
            if proposal <= 1e-12 * state.time:
                break
        raise SolveError(f"however short the time step, {cause}", mend)

    def _attempt(self, state: State, length: float, time: float) -> tuple[State, float]:
        """The state one step on, and its estimated error over the tolerance."""
        stages, increments = self._stages(state, length)
        uptakes = length * np.array(
            [
                self._uptake_rate(stage.unknowns, state.time + c * length)
                for c, stage in zip(_TIMES, stages, strict=True)
            ]
        )
        result = self._combined(state, stages, _WEIGHTS @ uptakes, length, time)
        errors = self._errors(state, result, stages[-1].unknowns, increments, uptakes, length)
        if not np.isfinite([*errors, result.free_energy]).all():
            raise SolveError("the density left the range of floating point")
        error = max(errors) / self._tolerance
        if (error <= 1 or self._fixed) and self._equation.lowers_free_energy:
            round_off = 1e-13 * (abs(result.free_energy) + self._space.integral(result.density))
            if result.free_energy > state.free_energy + round_off:
                raise SolveError("the free energy rose")
        return result, error

    def _stages(self, state: State, length: float) -> tuple[list[Stage], Unknowns]:
        """The stages, and for each unknown its rate of change in each, times the step's length."""
        start = {"density": state.density, "source": state.source, "food": state.food}
        present = {name: values for name, values in start.items() if values is not None}
        increments = {name: np.empty((3, self._space.size)) for name in present}
        stages: list[Stage] = []
        for k, row in enumerate(_BELOW_DIAGONAL):
            base = {name: values + row @ increments[name][:k] for name, values in present.items()}
            guess = base["density"] + _GAMMA * increments["density"][k - 1] if k else state.density
            stages.append(self._stage(guess, base, state.time + _TIMES[k] * length, _GAMMA * length, k == 0))
            for name in present:
                increments[name][k] = (stages[k].unknowns[name] - base[name]) / _GAMMA
        return stages, increments

    def _uptake_rate(self, unknowns: Unknowns, time: float) -> Floats:
        if "food" in unknowns:
            return unknowns["food"] * np.maximum(unknowns["density"], 0.0)
        return self._energy.stimulant(time) * unknowns["density"]

    def _combined(
        self, state: State, stages: list[Stage], taken: Floats, length: float, time: float
    ) -> State:
        """The step's result. It is summed from fluxes and sources, so mass balances to round-off."""
        space, energy, reactions = self._space, self._energy, self._reactions

        def integrated(rates: list[Any]) -> Floats:
            return length * _WEIGHTS @ np.array(rates)

        gained = space.mass * integrated([stage.growth for stage in stages])
        moved = self._stage.edges.transfer(
            state.density, integrated([stage.flux for stage in stages]), gained
        )
        if moved is None:
            raise SolveError("the density could not be kept non-negative")
        density, gained = moved
        if not energy.admits(density):
            raise SolveError("the density reached a value where a LocalTerm is not finite and convex")
        born, died = reactions.births_and_deaths(gained) if self._coefficients.grows else (0.0, 0.0)

        source, food, eaten = stages[-1].unknowns.get("source"), stages[-1].unknowns.get("food"), 0.0
        if food is not None:
            fed = [(stage.unknowns["food"], np.maximum(stage.unknowns["density"], 0.0)) for stage in stages]
            wanted = integrated([reactions.eating(*pair) for pair in fed])
            # As with the outflows, no more is eaten than is there, and the shortfall counts as an error.
            short = np.clip(-food, 0.0, np.maximum(wanted, 0.0))
            taken = taken * (1 - np.divide(short, wanted, out=np.zeros(space.size), where=short > 0))
            food, eaten = np.maximum(food, 0.0), space.integral(wanted - short)
        return State(
            time,
            density,
            state.uptake + space.integral(taken),
            energy(density, time, source, food),
            source=source,
            food=food,
            eaten=state.eaten + eaten,
            born=state.born + born,
            died=state.died + died,
            taken=taken,
        )

    def _errors(
        self,
        state: State,
        result: State,
        last: Unknowns,
        increments: Unknowns,
        uptakes: Floats,
        length: float,
    ) -> list[float]:
        """Estimates of a step's relative errors: in the density, the uptake rate, the uptake and the rest."""
        space, energy, density = self._space, self._energy, result.density
        off, uptake_kink = _ERROR @ increments["density"], 0.0
        if self._stage.transient:
            off += _KINK @ np.vstack([length * self._stage.rate(state), increments["density"]])
            first = state.density * (energy.stimulant(state.time) if state.food is None else state.food)
            uptake_kink = space.integral(_KINK @ np.vstack([length * first, uptakes]))
        # Stiff modes are damped by the method, so they are damped in its error estimate too.
        off = np.abs(self._stage.damped(off)) + np.abs(density - last["density"])
        given = np.abs(energy.stimulant(result.time))
        size = given if result.food is None else result.food
        mass, lost, rate, rate_off, uptake_off = space.add(
            np.stack([density, off, size * density, size * off, _ERROR @ uptakes]) @ space.mass
        )
        uptake_off = max(abs(uptake_off), abs(uptake_kink) / _KINK_SHARE)
        rate += _LEAST_RATE * mass * space.maximum(given) + 1e-300
        least = 0.0 if energy.timeline is None else _LEAST_TOTAL * mass * energy.timeline.exposure
        errors = [
            lost / mass,
            rate_off / rate,
            uptake_off / (abs(result.uptake) + length * rate + least),
        ]
        if energy.pe2 > 0:
            # Attraction can grow a faint ripple into a cluster, so the ripple must be followed while faint.
            errors.append(lost / (3 * space.integral(np.abs(density - state.density)) + _LEAST_CHANGE * mass))
        if result.source is not None:
            errors.append(space.maximum(np.abs(energy.attraction(_ERROR @ increments["source"]))))
        if result.food is not None:
            damping = self._reactions.implicit(result.food, density, result.time, _GAMMA * length)[1]
            off = np.abs(damping * (_ERROR @ increments["food"])) + np.abs(result.food - last["food"])
            total = space.integral(result.food + _LEAST_TOTAL * given) + 1e-300
            errors += [space.integral(off) / total, space.integral(off * density) / rate]
        if self._coefficients.grows:
            errors.append(self._error_in_growth(state, result, length))
        return errors

    def _error_in_growth(self, state: State, result: State, length: float) -> float:
        """A few pioneers weigh nothing in the other estimates, yet their descendants inherit their error."""
        logs = np.log(np.stack([state.density, result.density]) + 1e-300)
        exponents = length * self._coefficients.source(state.density, state.time, 1)
        return (
            _ERROR_IN_GROWTH
            * max(self._space.maximum(np.minimum(exponents, np.abs(logs[1] - logs[0]))), 0.0) ** 3
        )
