"""Moves a crowd from each state of a run to the next, in the way that the model and its solver call for."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import SolveError
from fem_on.solvers.discretisation import Discretisation
from fem_on.solvers.guards import Spikes
from fem_on.solvers.navigation.chain import Navigation
from fem_on.solvers.navigation.paths import Transit
from fem_on.solvers.navigation.window import Course, Standstill
from fem_on.solvers.stepper import State
from fem_on.studies.searchers.cells import Cells, Crowd
from fem_on.studies.searchers.journeys import Journeys
from fem_on.studies.searchers.langevin import Langevin
from fem_on.studies.searchers.streams import Streams


def followed(
    model: Discretisation,
    cells: Cells,
    count: int,
    stops: list[float],
    random: np.random.Generator,
    check: Callable[[], None],
) -> Iterator[tuple[State, Floats, Integers | None]]:
    """Each state of the run, with the searchers' places and their cells.

    There are no cells inside a window along paths, whose smoothed frames the searchers are no sample of.
    """
    gather, physics, states = model.space.gather, model.problem.physics, _checked(model, stops)
    mover: Langevin | Streams = Streams(cells)
    if model.energy.entropy and not physics.tau:
        motility = np.ones(model.space.size) if model.habitat.motility is None else model.habitat.motility
        mover = Langevin(cells, gather(motility), model.problem.numerics.accuracy, random)

    last, course = next(states)
    draw = cells.sample_linear if isinstance(course, Transit) else cells.sample
    crowd, journeys = draw(gather(last.density), count, random), None
    yield last, cells.points(crowd), crowd.cells
    for state, course in states:
        check()
        if isinstance(course, Transit):
            if journeys is None:
                journeys, start = Journeys(cells, crowd, gather(last.density), course, random), last.time
            if not state.resumable:
                yield state, journeys.routes.at((state.time - start) / physics.tau), None
                continue
            crowd, journeys = journeys.arrived, None
        elif state.time > last.time and not isinstance(course, Standstill):
            if isinstance(mover, Langevin):
                _walk(model, mover, crowd, last, state, check)
            else:
                _flow(model, mover, crowd, last, state)
        yield (last := state), cells.points(crowd), crowd.cells


def _walk(
    model: Discretisation, mover: Langevin, crowd: Crowd, last: State, state: State, check: Callable[[], None]
) -> None:
    """A current can change within a step and leave the density as it is, so the step is cut at its knots."""
    before, after, span = _potential(model, last), _potential(model, state), state.time - last.time
    shares = np.append(0, np.cumsum(_quadrature(model, last, state)[1]))
    drifts = (
        model.space.gather(model.velocity(before + share * (after - before), last.time + share * span))
        for share in shares
    )
    for (first, second), share in zip(pairwise(drifts), np.diff(shares), strict=True):
        mover.move(crowd, first, second, share * span, check)


def _flow(model: Discretisation, mover: Streams, crowd: Crowd, last: State, state: State) -> None:
    space, value = model.space, _potential(model, state)
    # The plan of one window says nothing about the next.
    if not (last.resumable and model.problem.physics.tau):
        value = (_potential(model, last) + value) / 2
    times, weights = _quadrature(model, last, state)
    velocity = np.sum([w * model.velocity(value, t) for t, w in zip(times, weights, strict=True)], axis=0)
    # Growth at one rate everywhere moves nobody.
    before, after = (space.gather(s.density) / space.integral(s.density) for s in (last, state))
    mover.move(crowd, before, after, space.gather(velocity), state.time - last.time)


def _potential(model: Discretisation, state: State) -> Floats:
    """The value function or, for KS, -dF/drho without the entropy, whose part the noise plays."""
    if state.value is not None:
        return state.value
    energy = model.energy
    pull = energy.attraction(state.density if state.source is None else state.source)
    return energy.landscape(state.time, state.food) + pull - energy.excess(state.density, 1)


def _quadrature(model: Discretisation, last: State, state: State) -> tuple[Floats, Floats]:
    """The times and weights that give the mean current between two states."""
    if model.habitat.timeline is None:
        return np.array([state.time]), np.ones(1)
    return model.habitat.timeline.quadrature(last.time, state.time)


def _checked(model: Discretisation, stops: list[float]) -> Iterator[tuple[State, Course | None]]:
    spikes, stepper, reached = Spikes(model.transport, model.energy), model.stepper(), 0.0
    try:
        for state in stepper.evolve(model.first_state(), stops):
            model.require_valid(state)
            if state.time > 0 and spikes.self_made(state):
                raise SolveError(
                    "the population has gathered into a spike as narrow as the mesh. Raise model.omega"
                )
            reached = state.time
            yield state, stepper.course if isinstance(stepper, Navigation) else None
    except SolveError as error:
        raise SolveError(f"Stopped after t = {reached * model.problem.scales.time:.6g}: {error}.") from None
