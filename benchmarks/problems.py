"""The benchmark's cases: a Gaussian patch in the middle of a unit domain, and a uniform start."""

from pathlib import Path
from typing import Any

from runner import Runner

ROUTES = Path(__file__).with_name("routes")
SIGMA = 0.05
# Errors are judged in the uptake up to each of these times.
TIMES = [0.02, 0.05, 0.1]


def patch(shape: str, pe1: float, tau: float, end: float = 0.1, **model: float) -> dict[str, Any]:
    return {
        "domain": {"shape": shape},
        "stimulant": {"patches": [{"centre": [0.0] * (1 if shape == "interval" else 2), "sigma": SIGMA}]},
        "model": {"pe1": pe1, "tau": tau, **model},
        "time": {"end": end},
        "solver": {},
    }


def amend(case: dict[str, Any], **tables: dict[str, Any]) -> dict[str, Any]:
    return case | {name: case.get(name, {}) | keys for name, keys in tables.items()}


def square(vertices: int, tau: float, end: float, **solver: Any) -> dict[str, Any]:
    """The unit square at Pe1 = 0.1, on a uniform mesh of about so many vertices."""
    # Equilateral triangles of side 1 / n give the square about 1.155 n^2 + 3 n vertices.
    n = ((9 + 4 * 1.155 * vertices) ** 0.5 - 3) / (2 * 1.155)
    case = patch("square", 0.1, tau, end)
    return amend(case, domain={"mesh_size": 1 / n}, solver=solver, output={"frames": 1})


def judged(run: Runner, shape: str, pe1: float, tau: float) -> tuple[dict[str, Any], list[float]]:
    """A case that stops at each of TIMES, and the reference for its uptakes there."""
    reference = run("references.uptakes", shape=shape, pe1=pe1, sigma=SIGMA, tau=tau, times=TIMES)
    return amend(patch(shape, pe1, tau), output={"frames": 1, "times": TIMES}), reference["uptakes"]
