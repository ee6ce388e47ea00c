"""The mesh that a problem needs for its accuracy. Serial."""

import logging

import numpy as np

from fem_on.case import Case, resolve
from fem_on.geometry import Mesh
from fem_on.model.accuracy import MAP_ALLOWANCE
from fem_on.model.problem import Problem
from fem_on.model.terms import Term, terms_of
from fem_on.resolution.feasibility import require_memory, require_scale
from fem_on.resolution.grading import Grading, vertices_for
from fem_on.resolution.indicators import resolves
from fem_on.resolution.pilot import mesh_difference
from fem_on.runtime.progress import stage

# The share of the accuracy that the mesh may use, allowing for the roughness of its estimate.
_SHARE_FOR_KS = 0.45
_SHARE_FOR_ON = 0.55
# The map's error is nearly all the mesh's. `verify` overstates a second-order error by half.
_SHARE_OF_MAP = 0.65
# The edges of the two trial meshes differ by this factor: enough to show the error, with 40% of the work.
_RATIO = 1.6
# Graded meshes converge a little below second order.
_ORDER = 1.8
# Trials cannot be trusted to extrapolate further than this.
_MOST_SHRINKING = 4.0
# A map with a cliff or a crowded corner converges slowly, and gets at most three times the vertices.
_MOST_SHRINKING_FOR_MAP = 1.7


def mesh_for(case: Case) -> tuple[Problem, Mesh]:
    """A case's problem, and the dimensionless mesh that a run of it would use."""
    problem = resolve(case)
    mesh, warnings = choose_mesh(problem, terms_of(problem.physics))
    for warning in warnings:
        logging.getLogger("fem_on").warning("%s", warning)
    return problem, mesh


@stage("choosing the mesh")
def choose_mesh(problem: Problem, terms: list[Term], machines: int = 1) -> tuple[Mesh, list[str]]:
    """The mesh, and warnings where it falls short of the accuracy."""
    domain, numerics = problem.domain, problem.numerics
    require_scale(problem)
    if numerics.mesh_size is not None:
        require_memory(
            problem, vertices_for(domain.area / numerics.mesh_size**domain.dim, domain.dim), machines
        )
        mesh = domain.uniform(numerics.mesh_size)
        return mesh, _unresolved(problem, mesh)
    if not numerics.refine and (supplied := domain.as_supplied()) is not None:
        return supplied, _unresolved(problem, supplied)

    grading = Grading(problem, terms, machines)
    if numerics.window == "algorithm1" and problem.physics.tau:
        grading.fall_short("Algorithm 1 is of first order, and the automatic mesh is too coarse for it.")
    background, sizes = grading.background, grading.sizes
    if domain.dim == 1 or not grading.can_try or grading.warnings:
        return domain.graded(background, sizes), grading.warnings

    # The grading says where vertices belong; only trial runs on two meshes can say how many.
    slack = max(1.0, 0.01 / numerics.accuracy) ** 0.5
    # A supplied mesh cannot be coarsened, so it is compared with a finer one.
    other = 1 / _RATIO if domain.is_supplied else _RATIO
    trial, compared = (domain.graded(background, factor * slack * sizes) for factor in (1, other))
    with stage("trial runs"):
        differences = np.array(mesh_difference(problem, terms, trial, compared))
    error, map_error = differences / abs(other**2 - 1) / slack**_ORDER / numerics.accuracy
    share = _SHARE_FOR_ON if problem.physics.tau else _SHARE_FOR_KS
    for_map = min((map_error / (_SHARE_OF_MAP * MAP_ALLOWANCE)) ** (1 / _ORDER), _MOST_SHRINKING_FOR_MAP)
    shrinking = max((error / share) ** (1 / _ORDER), for_map)

    if shrinking <= 1.05 and slack == 1:
        return trial, grading.warnings
    sizes = grading.affordable(sizes / max(1.0, min(shrinking, _MOST_SHRINKING)))
    if shrinking > 1.5 * _MOST_SHRINKING:
        grading.fall_short("Trial runs suggest that the automatic mesh misses solver.accuracy.")
    require_memory(problem, grading.count(sizes), machines)
    return domain.graded(background, sizes), grading.warnings


def _unresolved(problem: Problem, mesh: Mesh) -> list[str]:
    return [
        f"The mesh is too coarse for the {name}, so the results are not to be trusted. Let solver.accuracy "
        "choose the mesh, or lower domain.mesh_size."
        for name, field in {"stimulant": problem.stimulant, "initial density": problem.initial}.items()
        if not resolves(mesh, field)
    ]
