"""Runs as users make them. The guide times are of the whole process: start-up, meshing and files included."""

from collections.abc import Iterator

from problems import amend, patch
from runner import Runner
from table import Row


def interaction(run: Runner) -> Iterator[Row]:
    """Set-up and solve at Pe2 = 12 and at 0, both on the interacting run's mesh of the disc."""
    end, solver = run.size(0.1, 0.01), run.size({}, {"accuracy": 0.2})
    for model, case in {
        "KS": patch("disc", 0.1, 0, end),
        "ON": patch("disc", 0.1, 0.01, end, omega=0.05),
    }.items():
        alone = amend(case, solver=solver)
        together = amend(alone, model={"pe2": run.size(12.0, 1.0)})
        jobs = [
            run("with_fem_on.simulate", case=each, repeats=run.size(2, 1), mesh_of=together)
            for each in (together, alone)
        ]
        slow, quick = (job["timings"]["setup"] + job["timings"]["solve"] for job in jobs)
        detail = f"{slow:.3g} s and {quick:.3g} s on {jobs[0]['resolution']['vertices']:,} vertices"
        yield Row(f"{model}: interacting over non-interacting", slow / quick, "x", detail, at_most=3)


def steep(run: Runner) -> Iterator[Row]:
    """ON on the disc at Pe1 = 2, tau = 0.001, to T = 0.1, on one rank."""
    yield _timed(run, "ON on the steep disc", patch("disc", 2.0, 1e-3), 30)


def figure_2f(run: Runner) -> Iterator[Row]:
    """The paper's Figure 2f: the square at Pe1 = 2, tau = 5e-5, to t = 0.8, on one rank."""
    yield _timed(run, "The run of Figure 2f", patch("square", 2.0, 5e-5, 0.8), 600)


def sweep(run: Runner) -> Iterator[Row]:
    """Fifteen horizons from 1e-4 to 0.1 on the interval at Pe1 = 2, to T = 0.1, on two ranks."""
    horizons = run.size([10 ** (3 * k / 14 - 4) for k in range(15)], [0.025, 0.05])
    case = amend(patch("interval", 2.0, 0.0), solver=run.size({}, {"accuracy": 0.2}))
    _fill_compile_cache(run)
    entry = run.entry("with_fem_on.sweep", 2, case=case, horizons=horizons)
    detail = f"the highest efficiency is {max(entry['result']['efficiency']):.4g}"
    yield Row(f"A 1D sweep of {len(horizons)} horizons", entry["wall"], "s", detail, at_most=60)


def _timed(run: Runner, name: str, case: dict, guide: float) -> Row:
    if run.tiny:
        case = amend(
            case, model={"pe1": 0.1}, time={"end": 2 * case["model"]["tau"]}, solver={"accuracy": 0.2}
        )
    _fill_compile_cache(run)
    entry = run.entry("with_fem_on.whole_run", case=case)
    job, size = entry["result"], entry["result"]["resolution"]
    parts = ", ".join(f"{part} {seconds:.3g} s" for part, seconds in job["timings"].items())
    detail = f"{size['windows']:,} windows on {size['vertices']:,} vertices, uptake {job['uptakes'][-1]:.5g}"
    return Row(name, entry["wall"], "s", f"{detail}; {parts}", at_most=guide)


def _fill_compile_cache(run: Runner) -> None:
    """A process that is timed whole cannot warm up inside itself."""
    for shape in ("interval", "disc"):
        run("with_fem_on.whole_run", case=amend(patch(shape, 1e-3, 0.1), solver={"accuracy": 0.2}))
