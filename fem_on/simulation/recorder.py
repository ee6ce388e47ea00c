"""Turns states into frames, rows and checkpoints, in the user's units."""

import math
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.output import Checkpoint, Store
from fem_on.runtime.parallel import on_root
from fem_on.simulation.preparation import Start
from fem_on.simulation.regional import RegionalTotals
from fem_on.solvers.discretisation import Discretisation
from fem_on.solvers.stepper import State

# Below this share of the mean density, the entropy's part of the KS velocity is taken as flat.
_EMPTY = 1e-12
# What a checkpoint holds of a state, besides its time and memory. Older ones lack all totals but the uptake.
_ARRAYS = ("density", "source", "food", "history")
_TOTALS = ("uptake", "eaten", "born", "died")


def restored(model: Discretisation, start: Start) -> tuple[State, Floats | None]:
    """The state that `Recorder.checkpoint` saved, and the stationary density. Collective."""
    meta = start.meta
    arrays = {name: model.space.scatter(values) for name, values in start.arrays.items()}
    parts: dict[str, Any] = {name: arrays[name] for name in _ARRAYS if name in arrays}
    parts |= {name: meta.get(name, 0.0) for name in _TOTALS}
    energy = model.energy(parts["density"], meta["time"], parts.get("source"), parts.get("food"))
    return State(meta["time"], free_energy=energy, memory=meta["memory"], **parts), arrays.get("stationary")


class Recorder:
    """Collective; only rank 0 has a store.

    Attributes:
        stops: The times that the stepper must reach exactly.
        last: The state last recorded.
        safe: The last state that the run can continue from.
    """

    def __init__(
        self,
        model: Discretisation,
        store: Any,
        extra: dict[str, Floats],
        stationary: Floats | None,
        start: State,
        framed: bool,
    ) -> None:
        self._model, self._store, self._extra, self._stationary = model, store, extra, stationary
        self._comm, self._scales = model.space.comm, model.problem.scales
        schedule, tau = model.problem.schedule, model.problem.physics.tau
        self._exact = _distinct([*(t for t in schedule.times if 0 < t < schedule.end), schedule.end])
        even = np.linspace(0, schedule.end, schedule.frames + 1)
        self.stops = self._exact if tau else _distinct([*even[1:-1], *self._exact])
        self._wanted = [t for t in even[::-1] if t > start.time * (1 + 1e-9) or not start.memory]
        self._inside_windows = bool(schedule.frames_inside_windows(tau))
        self._first_distance = math.nan if stationary is None else self._distance(model.initial)
        self.last: State | None = start if start.memory else None
        self.safe = start
        self._framed = self._safe_framed = framed
        self._position = on_root(self._comm, lambda: store.position())
        self._regions: RegionalTotals | None = None
        self._safe_regional: Any = None
        if model.problem.regions:
            saved = on_root(
                self._comm, lambda: store.checkpoint and store.checkpoint.meta["regional_uptakes"]
            )
            self._regions = RegionalTotals(model, self._comm.bcast(saved))
            self._safe_regional = self._regions.uptakes

    def record(self, state: State) -> bool:
        """Writes what is due at this state, and says whether anything was."""
        if self._regions:
            self._regions.advance(state)
        frame = any(math.isclose(state.time, time, rel_tol=1e-12) for time in self._exact) or state.time == 0
        if state.resumable or self._inside_windows or frame:
            while self._wanted and self._wanted[-1] <= state.time * (1 + 1e-9):
                self._wanted.pop()
                frame = True
        if not (frame or state.resumable):
            return False
        row, fields = self._row(state), self._fields(state) if frame else None

        def write() -> Any:
            self._store.add_row(row)
            if fields is not None:
                self._store.add_frame(row["time"], fields)
            return self._store.position()

        position = on_root(self._comm, write)
        self.last, self._framed = state, frame
        if state.resumable:
            self.safe, self._position, self._safe_framed = state, position, frame
            self._safe_regional = self._regions and self._regions.uptakes
        return True

    def show_last(self) -> None:
        """Gives the last state a frame, if it has none. A resumed run drops that again."""
        if self.last is None:
            self.record(self.safe.at_start())
        elif not self._framed:
            time, fields = self.time(self.last), self._fields(self.last)
            on_root(self._comm, lambda: self._store.add_frame(time, fields))

    def checkpoint(self, meta: dict[str, Any], arrays: dict[str, Floats]) -> None:
        state, gather = self.safe, self._model.space.gather
        fields = {name: getattr(state, name) for name in _ARRAYS} | {"stationary": self._stationary}
        arrays = arrays | {name: gather(values) for name, values in fields.items() if values is not None}
        meta = meta | {name: getattr(state, name) for name in ("time", "memory", *_TOTALS)}
        meta["framed"] = self._safe_framed
        meta["regional_uptakes"] = self._safe_regional
        meta["reached"] = (self.last or state).time

        def save() -> None:
            if isinstance(self._store, Store):  # a run in memory is never resumed
                history = {"history": self._model.problem.history(meta["reached"])}
                self._store.save_checkpoint(Checkpoint(meta | history, arrays), self._position)

        on_root(self._comm, save)

    def time(self, state: State) -> float:
        """Without the round-off that would show a day as 0.9999999999999999."""
        return float(f"{state.time * self._scales.time:.14g}")

    def uptake(self, state: State) -> float:
        return state.uptake * self._scales.stimulant * self._scales.mass * self._scales.time

    def _distance(self, density: Floats) -> float:
        return math.sqrt(self._model.space.integral((density - self._stationary) ** 2))

    def _row(self, state: State) -> dict[str, float]:
        space, energy, scales = self._model.space, self._model.energy, self._scales
        density, stimulant = state.density, self._stimulant(state)
        mass, rate, square, food = space.add(
            np.stack([density, stimulant * density, density**2, stimulant]) @ space.mass
        )
        moves = self._first_distance > 1e-9 * math.sqrt(square)
        row = {
            "time": self.time(state),
            "mass": mass * scales.mass,
            "free_energy": energy(density, state.time, state.source, state.food)
            if math.isnan(state.free_energy)
            else state.free_energy,
            "uptake_rate": rate * scales.stimulant * scales.mass,
            "uptake": self.uptake(state),
            "distance_to_stationary": self._distance(density) / self._first_distance if moves else math.nan,
            "max_density": space.maximum(density) * scales.density,
        }
        physics = self._model.problem.physics
        if physics.consumption:
            amount = scales.stimulant * scales.length**space.dim
            row |= {"food": food * amount, "eaten": state.eaten * amount}
        if physics.growth:
            row |= {"born": state.born * scales.mass, "died": state.died * scales.mass}
        return row | (self._regions.columns(state) if self._regions else {})

    def _stimulant(self, state: State) -> Floats:
        return self._model.energy.stimulant(state.time) if state.food is None else state.food

    def _fields(self, state: State) -> dict[str, Floats]:
        model, scales = self._model, self._scales
        space, energy, value = model.space, model.energy, state.value
        source = state.density if state.source is None else state.source
        if value is None:
            floor = _EMPTY * space.integral(state.density) / space.volume
            value = -energy.variation(np.maximum(state.density, floor), state.time, source, state.food)
        velocity = model.velocity(value, state.time) if state.velocity is None else state.velocity
        fields = {
            "density": state.density * scales.density,
            "velocity": velocity * (scales.length / scales.time),
            "value": value,
            "stimulant": self._stimulant(state) * scales.stimulant,
        }
        if energy.poisson is not None:
            fields["signal"] = energy.poisson(source)
        return {name: space.gather(values) for name, values in fields.items()} | self._extra


def _distinct(times: list[float]) -> list[float]:
    """Sorted, keeping the later of two times that differ by round-off."""
    ordered = sorted(map(float, times))
    return [a for a, b in zip(ordered, [*ordered[1:], math.inf], strict=True) if b > a * (1 + 1e-9)]
