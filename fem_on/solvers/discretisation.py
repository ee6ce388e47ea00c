"""A problem on a mesh: its space, free energy, first state and stepper."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.space import Space
from fem_on.fem.transport import Transport
from fem_on.geometry import Mesh
from fem_on.linalg.context import SolverContext
from fem_on.model.problem import Field, Problem
from fem_on.model.terms import Term
from fem_on.model.timeline import Timeline, timeline_of
from fem_on.runtime.parallel import on_root, together
from fem_on.solvers.keller_segel import KellerSegel
from fem_on.solvers.navigation.algorithm1 import RelaxedWindows
from fem_on.solvers.navigation.chain import Navigation
from fem_on.solvers.navigation.slices.solver import NewtonWindows
from fem_on.solvers.navigation.window import WindowSolver
from fem_on.solvers.stepper import State, Stepper

_WINDOW_TOLERANCE = 1e-6


class Discretisation:
    """Collective. Only rank 0 needs the mesh, and the fields that do not change in time.

    Use it as a context manager, which frees PETSc's objects on all ranks together.
    """

    def __init__(self, problem: Problem, mesh: Mesh | None, terms: Iterable[Term], comm: Any) -> None:
        self.problem, self.mesh = problem, mesh
        self.context = SolverContext(comm, problem.numerics.linear, problem.numerics.petsc)
        self.space = Space(mesh, comm)
        self.transport = Transport(self.space)
        stimulant = self._stimulant(problem.stimulant)
        self.energy = FreeEnergy(self.space, terms, stimulant, self.context, self._timeline())
        self.initial = self._sample(problem.initial)
        self._check_initial()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.context.close(kind)

    def first_state(self) -> State:
        slow = self.energy.signal_time > 0
        return State(
            0.0, self.initial, 0.0, self.energy(self.initial, 0.0), source=self.initial if slow else None
        )

    def stepper(self) -> Stepper:
        tau, numerics = self.problem.physics.tau, self.problem.numerics
        if tau == 0:
            return KellerSegel(self.transport, self.energy, numerics, self.context)
        if numerics.window == "algorithm1":
            relaxed = RelaxedWindows(self.transport, self.energy, self.context, numerics, self.initial)
            # It chooses its own steps, so there are no slices for Navigation to choose.
            return Navigation(self.energy, relaxed, tau, replace(numerics, slices=1), self.context)
        return Navigation(self.energy, self._window_solver(), tau, numerics, self.context)

    def _window_solver(self) -> WindowSolver:
        numerics = self.problem.numerics
        tolerance = numerics.tolerance or _WINDOW_TOLERANCE
        return NewtonWindows(self.transport, self.energy, self.context, tolerance, numerics.max_iterations)

    def _sample(self, field: Field) -> Floats:
        mesh = self.mesh
        values = on_root(
            self.space.comm, lambda: None if mesh is None else np.array(field(mesh.points), float)
        )
        return self.space.scatter(values)

    def _timeline(self) -> Timeline | None:
        field, mesh, comm = self.problem.stimulant, self.mesh, self.space.comm
        if not field.transient:
            return None
        return comm.bcast(
            on_root(comm, lambda: mesh and timeline_of(field, mesh.points, self.problem.schedule.end))
        )

    def _stimulant(self, field: Field) -> Callable[[float], Floats]:
        if not field.transient:
            values = self._sample(field)
            return lambda time: values

        @lru_cache(maxsize=4)
        def at(time: float) -> Floats:
            with together(self.space.comm):
                return field(self.space.points, time) if self.space.size else np.empty(0)

        return at

    def _check_initial(self) -> None:
        space, ceiling = self.space, self.energy.ceiling
        if not space.integral(self.initial) > 0:
            raise InputError("The initial density is zero at every vertex. Give [initial] a population.")
        if ceiling is not None and space.maximum(self.initial) > ceiling:
            raise InputError(
                f"The initial density reaches {space.maximum(self.initial) / ceiling:.4g} times "
                "model.rho_max. Raise the limit or lower the density."
            )
        if ceiling is not None and space.maximum(space.piece_means(self.initial)) > 0.999 * ceiling:
            raise InputError(
                "The population fills the domain up to model.rho_max and cannot move. Raise the limit."
            )
        if not self.energy.admits(self.initial):
            raise InputError("A LocalTerm is not convex and finite at the initial density. Change it.")
        if not np.isfinite(self.energy(self.initial, 0.0)):
            raise InputError("The free energy of the initial density is not finite. Check the model's terms.")
