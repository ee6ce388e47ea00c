"""Figure 2: the approach to the stationary state."""

from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from fem_on.plotting.style import new_figure
from fem_on.studies.efficiency import Levels, with_finer
from fem_on.studies.paper.claims import Claim, Measured, require_finished, verdict
from fem_on.studies.paper.drawing import save, tau_label
from fem_on.studies.paper.settings import CODED, END, READINGS, STATED, Mode, Reading
from fem_on.studies.runs import Outcome, Run
from fem_on.studies.study import Study

FILES = ("figure2_distance.png", "figure2_interval.png", "figure2_square.png")
_TAUS = {1: (0.0, 1e-5, 1e-4, 1e-3, 1e-2), 2: (0.0, 5e-5, 1e-3, 1e-2)}
_LAST = {1: 1.0, 2: 0.8}
_SHOWN_TAU, _SHOWN_TIMES = 5e-5, (1e-3, 2e-2, 0.8)
_VERIFIED = (0.0, 1e-2)
_DISTANCE = "distance_to_stationary"

type _Found = dict[tuple[Reading, int, float], Levels]


def recompute(study: Study, mode: Mode) -> list[Claim]:
    runs = {
        (r, dim, tau): _run(mode, r, dim, tau) for r, dim in product(READINGS, (1, 2)) for tau in _TAUS[dim]
    }
    levels = with_finer(study, list(runs.values()), lambda run: run.case.get("model.tau") in _VERIFIED)
    require_finished(list(runs.values()), levels)
    found = dict(zip(runs, levels, strict=True))
    study.write(lambda folder: _draw(folder, found))
    claims = []
    for reading, dim in product(READINGS, (1, 2)):
        pair, where = [found[reading, dim, tau] for tau in _VERIFIED], f"{reading.name}, {dim}D"
        time = END / 2
        ks, on = (Measured.at(outcomes, _DISTANCE, time / outcomes[0].end) for outcomes in pair)
        text = f"D_inf at t = {time:g}: {ks} for KS, {on} at tau = {_VERIFIED[1]:g}"
        claims.append(Claim("2b, 2e", "A horizon speeds the approach to it", where, text, ks.exceeds(on)))
        last = [outcomes[0].at(_DISTANCE) for outcomes in pair]
        text = f"D_inf at t = {pair[1][0].end:g}: {last[1]:.0e} at tau = {_VERIFIED[1]:g}"
        settled = verdict(True) if max(last) < 0.01 else "unresolved"
        claims.insert(-1, Claim("2a, 2d", "ON reaches the Gibbs state", where, text, settled))
    return claims


def _run(mode: Mode, reading: Reading, dim: int, tau: float) -> Run:
    # The paper shows this run at t = 0.02, which is worth more windows than the rest.
    windows = mode.windows[dim - 1] * (4 if tau == _SHOWN_TAU else 1)
    end = min(_LAST[dim], windows * tau or np.inf)
    times = np.array([END / 2, *_SHOWN_TIMES, *(np.geomspace(1e-6, 1, 61) if dim == 1 or not tau else ())])
    if tau:
        times = np.round(times / tau) * tau
    times = np.unique(times[(times > 0) & (times < end)].round(12))
    return Run(mode.case(reading, dim, end=end, tau=tau).replace({"output.times": times}), whole=True)


def _draw(folder: Path, found: _Found) -> None:
    outcomes = {key: levels[0] for key, levels in found.items()}
    for draw, name in zip((_distances, _interval, _square), FILES, strict=True):
        draw(outcomes, folder / name)


def _distances(outcomes: dict[tuple[Reading, int, float], Outcome], path: Path) -> None:
    figure = new_figure(8, 5.6)
    panels = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    for panel, (reading, dim) in zip(panels, product(READINGS, (1, 2)), strict=True):
        for tau in _TAUS[dim]:
            series = outcomes[reading, dim, tau].arrays
            style = (
                {"color": "black", "linewidth": 1}
                if not tau
                else {"marker": "o", "markevery": [-1], "markersize": 4}
            )
            panel.plot(series["time"][1:], series[_DISTANCE][1:], label=tau_label(tau), **style)
        panel.set(
            xscale="log", xlim=(1e-5, 1.3), title=f"{reading.name}, {dim}D", xlabel="t", ylabel=r"$D_\infty$"
        )
        panel.label_outer()
        panel.legend(frameon=False, fontsize="small", loc="lower left")
    save(figure, path)


def _interval(outcomes: dict[tuple[Reading, int, float], Outcome], path: Path) -> None:
    figure = new_figure(10, 4.8)
    rows = figure.subplots(2, len(_TAUS[1]), sharex=True, sharey=True)
    for panels, reading in zip(rows, READINGS, strict=True):
        top = outcomes[reading, 1, 0.0].arrays["density"].max()
        norm = LogNorm(1e-2, top, clip=True) if reading is STATED else Normalize(2 - top, top)
        for panel, tau in zip(panels, _TAUS[1], strict=True):
            arrays = outcomes[reading, 1, tau].arrays
            order = np.argsort(arrays["points"][:, 0])
            density = np.maximum(arrays["density"][:, order], 1e-9)
            image = panel.pcolormesh(
                arrays["points"][order, 0], arrays["times"], density, norm=norm, shading="gouraud"
            )
            panel.set(yscale="log", ylim=(1e-5, 1), xlabel="x", ylabel="t", xticks=[-0.4, 0, 0.4])
            panel.set_title(tau_label(tau), fontsize="medium")
            panel.label_outer()
        figure.colorbar(image, ax=panels, label=f"density, {reading.name}", pad=0.01)
    save(figure, path)


def _square(outcomes: dict[tuple[Reading, int, float], Outcome], path: Path) -> None:
    figure = new_figure(8.5, 5.2)
    for panels, reading in zip(figure.subplots(2, 3, sharex=True, sharey=True), READINGS, strict=True):
        final = outcomes[reading, 2, 0.0].arrays["density"][-1]
        norm = (
            Normalize(2 - final.max(), final.max())
            if reading is CODED
            else LogNorm(1e-2, final.max(), clip=True)
        )
        for panel, time in zip(panels, _SHOWN_TIMES, strict=True):
            # Where the run was cut short, Keller-Segel stands in, and the title says so.
            tau = _SHOWN_TAU if outcomes[reading, 2, _SHOWN_TAU].end >= time * (1 - 1e-9) else 0.0
            arrays = outcomes[reading, 2, tau].arrays
            density = np.maximum(arrays["density"][np.abs(arrays["times"] - time).argmin()], 1e-9)
            image = panel.tripcolor(
                *arrays["points"].T, arrays["cells"], density, norm=norm, shading="gouraud"
            )
            panel.set(
                aspect=1, xlim=(-0.5, 0.5), ylim=(-0.5, 0.5), xticks=[-0.4, 0, 0.4], yticks=[-0.4, 0, 0.4]
            )
            panel.set_title(f"{tau_label(tau)}, t = {time:g}", fontsize="medium")
        figure.colorbar(image, ax=panels, label=f"density, {reading.name}", pad=0.02)
    save(figure, path)
