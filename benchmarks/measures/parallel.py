"""What more ranks and larger meshes do. Times are the summary's `solve`."""

from collections.abc import Iterator

from problems import square
from runner import Runner
from table import Row


def ranks(run: Runner) -> Iterator[Row]:
    """Two ranks against one, for a KS run and a cold ON window."""
    count = run.size(51_000, 100)
    for model, case in {"KS": square(count, 0, 0.1), "ON": square(count, 0.01, 0.01, slices=4)}.items():
        one, two = (run("with_fem_on.simulate", n, case=case, repeats=1) for n in (1, 2))
        serial, parallel = one["timings"]["solve"], two["timings"]["solve"]
        detail = f"{serial:.3g} s and {parallel:.3g} s on {one['resolution']['vertices']:,} vertices"
        yield Row(f"{model}: speed on 2 ranks over 1", serial / parallel, "x", detail, at_least=1.6)


def krylov(run: Runner) -> Iterator[Row]:
    """Krylov iterations with no global factorisation, on 1, 2 and 4 ranks and growing meshes."""
    for model, solver, tau in (("KS", "step", 0.0), ("ON", "krylov", 0.01)):
        for count in run.size((2500, 10_000, 40_000), (100,)):
            case = square(count, tau, 0.01, linear="iterative", **({"slices": 4} if tau else {}))
            for n in run.size((1, 2, 4), (2,)):
                job = run("with_fem_on.simulate", n, case=case)
                steps, solves = (job["iterations"][f"{solver}_{kind}"] for kind in ("iterations", "solves"))
                size = job["resolution"]["vertices"]
                name = f"{model}: Krylov iterations a solve, {size:,} vertices, {n} rank{'s' * (n > 1)}"
                yield Row(
                    name, steps / solves, "", f"{steps} in {solves} solves, {job['timings']['solve']:.3g} s"
                )
