"""Runs a case, and moves searchers in its fields."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.case import Case, resolve
from fem_on.errors import InputError, Interrupted, SolveError
from fem_on.model.problem import Problem
from fem_on.model.terms import terms_of
from fem_on.resolution.feasibility import require_memory
from fem_on.resolution.meshing import choose_mesh
from fem_on.runtime.signals import StopRequest
from fem_on.runtime.stack import MPI
from fem_on.solvers.discretisation import Discretisation
from fem_on.solvers.guards import Spikes, require_valid
from fem_on.solvers.stepper import State
from fem_on.studies.searchers.agreement import agreement
from fem_on.studies.searchers.cells import Cells, Crowd
from fem_on.studies.searchers.files import FILES, write_searchers
from fem_on.studies.searchers.langevin import Langevin
from fem_on.studies.searchers.streams import Streams
from fem_on.studies.study import Place, Study
from fem_on.studies.tables import Row

MOST_POSITIONS = 50_000_000
# A p-value below this in any frame, over the number of frames, is warned of.
_SURPRISING = 1e-3


@dataclass(frozen=True)
class Searchers:
    """Tracks, in the units and coordinates of a run's results.

    Attributes:
        positions: Shaped (times, searchers, dim).
        agreement: For each time, Pearson's test of the searchers against the density: time,
            chi_squared, degrees_of_freedom and p_value.
    """

    times: Floats
    positions: Floats
    agreement: list[Row]


def track_searchers(
    case: Case | Place,
    out: Place | None = None,
    *,
    count: int = 1000,
    seed: int = 0,
    comm: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Searchers:
    """Follows searchers drawn from the initial density: a Langevin walk for KS, the planned path for ON.

    Call it on every rank. Rank 0 does the work, so a seed gives the same tracks on any number of ranks.

    Args:
        out: The folder for tracks.vtu, searchers.pvd and agreement.csv.
    """
    for name, value, least in (("count", count, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"The {name} must be a whole number, {least} or more, not {value!r}.")
    with Study(comm, progress) as study:
        case = study.read(case)
        frames, times = case.get("output.frames"), case.get("output.times")
        if count * (frames + len(times) + 1) > MOST_POSITIONS:
            raise InputError(
                f"The tracks would hold over {MOST_POSITIONS:,} positions. Lower the count or output.frames."
            )
        request = {
            "count": [int(count)],
            "seed": [int(seed)],
            "output.frames": [frames],
            "output.times": [times],
        }
        study.open("searchers", case, out, request, FILES, overwrite)
        result = study.once(lambda: _track(resolve(case), int(count), int(seed), study))
        if any(row["p_value"] < _SURPRISING / len(result.times) for row in result.agreement):
            study.warn(
                "The searchers differ from the density by more than chance explains: there are enough of "
                "them to show the error of the mesh or of the steps. Lower solver.accuracy."
            )
        study.write(lambda folder: write_searchers(folder, result.times, result.positions, result.agreement))
        return result


def _track(problem: Problem, count: int, seed: int, study: Study) -> Searchers:
    from tqdm import tqdm

    terms, schedule, scales = terms_of(problem.physics), problem.schedule, problem.scales
    mesh, warnings = choose_mesh(problem, terms)
    require_memory(problem, len(mesh.points), 1)
    for warning in warnings:
        study.warn(warning)
    wanted = np.union1d(np.linspace(0, schedule.end, schedule.frames + 1), schedule.times)
    wanted = wanted[np.append(wanted[1:] > wanted[:-1] * (1 + 1e-8), True)]
    cells, random = Cells(mesh), np.random.default_rng(seed)
    positions: list[Floats] = []
    tests = []
    with (
        Discretisation(problem, mesh, terms, MPI.COMM_SELF) as model,
        StopRequest() as stop,
        tqdm(total=len(wanted), desc="searchers", unit="frame", leave=False, disable=not study.shows) as bar,
    ):

        def check() -> None:
            if stop.requested:
                raise Interrupted("Stopped before the tracks were complete.")

        model.context.heartbeat = check
        crowd = cells.sample(model.space.gather(model.initial), count, random)
        for state in _followed(model, cells, crowd, wanted[1:].tolist(), random, check):
            if state.time >= wanted[len(positions)] * (1 - 1e-9):
                positions.append(scales.place(cells.points(crowd)))
                tests.append(agreement(cells, model.space.gather(state.density), crowd.cells))
                bar.update()
                if len(positions) == len(wanted):
                    break
    times, names = wanted * scales.time, ("time", "chi_squared", "degrees_of_freedom", "p_value")
    rows = [
        dict(zip(names, (time, *test), strict=True)) for time, test in zip(times.tolist(), tests, strict=True)
    ]
    return Searchers(times, np.array(positions), rows)


def _followed(
    model: Discretisation,
    cells: Cells,
    crowd: Crowd,
    stops: list[float],
    random: np.random.Generator,
    check: Callable[[], None],
) -> Iterator[State]:
    """Each state of the run, once the crowd has been moved to its time."""
    energy, gather = model.energy, model.space.gather
    noisy = energy.entropy and not model.problem.physics.tau
    mover = Langevin(cells, model.problem.numerics.accuracy, random) if noisy else Streams(cells)

    def potential(state: State) -> Floats:
        """For KS, -dF/drho without the entropy, whose part the noise plays."""
        if state.value is not None:
            return state.value
        pull = energy.attraction(state.density if state.source is None else state.source)
        return energy.landscape(state.time) + pull - energy.excess(state.density, 1)

    last: State | None = None
    for state in _checked(model, stops):
        check()
        if last is not None and (span := state.time - last.time) > 0:
            if isinstance(mover, Langevin):
                before, after = (gather(model.transport.gradient(potential(s))) for s in (last, state))
                mover.move(crowd, before, after, span, check)
            else:
                # The plan of one window says nothing about the next.
                replanned = last.resumable and last.value is not None
                value = potential(state) if replanned else (potential(last) + potential(state)) / 2
                mover.move(crowd, gather(last.density), gather(state.density), gather(value), span)
        yield (last := state)


def _checked(model: Discretisation, stops: list[float]) -> Iterator[State]:
    spikes, mass, reached = Spikes(model.transport, model.energy), model.space.integral(model.initial), 0.0
    try:
        for state in model.stepper().evolve(model.first_state(), stops):
            require_valid(state, model.energy, mass)
            if state.time > 0 and spikes.self_made(state):
                raise SolveError(
                    "the population has gathered into a spike as narrow as the mesh. Raise model.omega"
                )
            reached = state.time
            yield state
    except SolveError as error:
        raise SolveError(f"Stopped after t = {reached * model.problem.scales.time:.6g}: {error}.") from None
