"""What an ON window costs. Times are the summary's `solve`: no meshing, set-up or output."""

from collections.abc import Iterator

from problems import square
from runner import Runner
from table import Row


def cost(run: Runner) -> Iterator[Row]:
    """A cold and a mean window, in Poisson solves."""
    vertices = run.size(10_000, 100)
    unit = run("poisson.solve", case=square(vertices, 0.01, 0.01), repeats=run.size(15, 2))
    poisson = f"{1e3 * unit['seconds']:.1f} ms for MUMPS Cholesky on {unit['vertices']:,} vertices"
    cold = _cold(run, vertices, 4)
    seconds, setup = cold["timings"]["solve"], cold["timings"]["setup"]
    detail = f"{_described(cold)}, after {setup:.3g} s of set-up; {poisson}"
    yield Row("Cold window over a Poisson solve", seconds / unit["seconds"], "x", detail, at_most=100)

    chain = run("with_fem_on.simulate", case=square(vertices, 1e-4, run.size(0.02, 5e-4)))
    windows, slices = chain["resolution"]["windows"], chain["resolution"]["slices"]
    mean = chain["timings"]["solve"] / windows
    detail = f"{1e3 * mean:.3g} ms over {windows} windows of up to {slices} slices; {poisson}"
    yield Row("Mean window over a Poisson solve", mean / unit["seconds"], "x", detail, at_most=10)


def slices(run: Runner) -> Iterator[Row]:
    """A cold window on 16 slices and on 4."""
    few, many = (_cold(run, run.size(10_000, 100), count) for count in (4, 16))
    ratio = many["timings"]["solve"] / few["timings"]["solve"]
    yield Row("16 slices over 4: time", ratio, "x", f"{_described(many)}; {_described(few)}", at_most=6)


def vertices(run: Runner) -> Iterator[Row]:
    """A cold window on 100,000 vertices and on 10,000."""
    small, large = (_cold(run, count, 4) for count in run.size((10_000, 100_000), (100, 1000)))
    name, ratio = "10 times the vertices", large["timings"]["solve"] / small["timings"]["solve"]
    yield Row(f"{name}: time", ratio, "x", f"{_described(large)}; {_described(small)}", at_most=20)
    peaks = f"{_megabytes(large)}; {_megabytes(small)}"
    yield Row(f"{name}: peak memory", large["peak_bytes"] / small["peak_bytes"], "x", peaks, at_most=12)
    above = [max(each["peak_bytes"] - each["idle_bytes"], 1) for each in (large, small)]
    yield Row(f"{name}: peak memory above the libraries'", above[0] / above[1], "x", peaks)
    name = f"Peak memory on {large['resolution']['vertices']:,} vertices"
    yield Row(name, large["peak_bytes"] / 1e9, "GB", "meshing included", at_most=6)


def memory(run: Runner) -> Iterator[Row]:
    """Peak memory over ten times the windows, with the results on disk."""
    cases = (square(run.size(2500, 100), 1e-4, count * 1e-4) for count in run.size((100, 1000), (2, 20)))
    short, long = (run("with_fem_on.simulate", case=case, on_disk=True) for case in cases)
    detail = "; ".join(
        f"{each['resolution']['windows']} windows: {_megabytes(each)}" for each in (long, short)
    )
    yield Row(
        "10 times the windows: peak memory", long["peak_bytes"] / short["peak_bytes"], "x", detail, 1.05
    )


def _cold(run: Runner, vertices: int, slices: int) -> dict:
    repeats = run.size(3 if vertices * slices < 100_000 else 1, 1)
    return run("with_fem_on.simulate", case=square(vertices, 0.01, 0.01, slices=slices), repeats=repeats)


def _described(window: dict) -> str:
    size, steps = window["resolution"], window["iterations"]["newton_iterations"]
    seconds = window["timings"]["solve"]
    return (
        f"{seconds:.3g} s for {steps} Newton steps on {size['vertices']:,} vertices, {size['slices']} slices"
    )


def _megabytes(job: dict) -> str:
    return f"{job['peak_bytes'] / 1e6:.0f} MB, {job['idle_bytes'] / 1e6:.0f} MB before the run"
