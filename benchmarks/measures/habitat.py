"""What a motility and a current add to the cost of a run."""

from collections.abc import Iterator

from problems import square
from runner import Runner
from table import Row

# A band of slow ground beside the patch, and an eddy that crosses the square in about the time of the run.
HABITAT = {
    "motility": "1 - 0.8*exp(-(x + 0.15)^2/0.01)",
    "current": {"x": "-10*cos(pi*x)*sin(pi*y)", "y": "10*sin(pi*x)*cos(pi*y)"},
}


def cost(run: Runner) -> Iterator[Row]:
    """Set-up and solve with a motility and a current, and without, on one mesh."""
    vertices, end = run.size(10_000, 100), run.size(0.1, 0.01)
    for model, plain in {
        "KS": square(vertices, 0.0, end),
        "ON on slices": square(vertices, 0.01, end, window="newton", slices=4),
    }.items():
        jobs = [
            run("with_fem_on.simulate", case=case, repeats=run.size(2, 1))
            for case in (plain | HABITAT, plain)
        ]
        slow, quick = (job["timings"]["setup"] + job["timings"]["solve"] for job in jobs)
        detail = f"{slow:.3g} s and {quick:.3g} s on {jobs[0]['resolution']['vertices']:,} vertices"
        yield Row(f"{model}: a motility and a current over neither", slow / quick, "x", detail, at_most=2)
