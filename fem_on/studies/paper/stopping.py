"""What stopping Algorithm 1 on the change between iterates does to short horizons."""

from pathlib import Path

from fem_on.plotting.style import new_figure
from fem_on.studies.paper.claims import Claim, require_finished, verdict
from fem_on.studies.paper.drawing import efficiency_axes, save
from fem_on.studies.paper.settings import CODED, Mode
from fem_on.studies.runs import Run
from fem_on.studies.study import Study

FILES = ("stopping.png",)
_END = 2e-4
_RELAXATION = 500.0
_TOLERANCES = (1e-5, 1e-6, 1e-7)


def recompute(study: Study, mode: Mode) -> list[Claim]:
    size = 0.01 if mode.mesh_size is None else mode.mesh_size[0]
    case = mode.case(CODED, 1, end=_END).replace({"domain.mesh_size": size})
    early = {"window": "algorithm1", "stopping": "paper", "relaxation": _RELAXATION}
    solvers = {"converged (Newton)": case.get("solver")}
    solvers |= {f"change below {tolerance:g}": early | {"tolerance": tolerance} for tolerance in _TOLERANCES}
    runs = [Run(case)]
    runs += [
        Run(case.replace({"solver": s, "model.tau": tau}))
        for s in solvers.values()
        for tau in mode.stopping_taus
    ]
    outcomes = study.compute(runs)
    require_finished(runs, [[outcome] for outcome in outcomes])
    local, *rises = (outcome.at("max_density") - 1 for outcome in outcomes)
    shares = iter(rise / local for rise in rises)
    curves = {name: [next(shares) for _ in mode.stopping_taus] for name in solvers}
    study.write(lambda folder: _draw(folder / FILES[0], mode.stopping_taus, curves))
    first, last = mode.stopping_taus[0], mode.stopping_taus[-1]
    text = "; ".join(f"{name}: {curve[0]:.3f} and {curve[-1]:.3f}" for name, curve in curves.items())
    text = f"central rise over that of KS at tau = {first:g} and {last:g}. {text}"
    converged, *stopped = curves.values()
    harmless = all(abs(a - b) < 0.05 for a, b in zip(converged, stopped[1], strict=True))
    where = f"{CODED.name}, 1D, kappa = {_RELAXATION:g}"
    return [
        Claim("Algorithm 1", "Stopping on a change below 1e-6 is harmless", where, text, verdict(harmless))
    ]


def _draw(path: Path, taus: tuple[float, ...], curves: dict[str, list[float]]) -> None:
    figure = new_figure(6.5, 3.6)
    panel = figure.add_subplot()
    for name, curve in curves.items():
        panel.plot(taus, curve, "o-", markersize=4, label=name)
    efficiency_axes(panel, rf"as coded, 1D, t = {_END:g}, $\kappa$ = {_RELAXATION:g}")
    panel.set_ylabel("rise of the central density,\nover that of KS")
    figure.legend(frameon=False, fontsize="small", loc="outside right center")
    save(figure, path)
