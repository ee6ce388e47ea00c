"""Figures 5 to 7: interacting searchers on the square."""

import math
from itertools import product
from pathlib import Path

import numpy as np

from fem_on.geometry import Locator
from fem_on.plotting.style import new_figure
from fem_on.studies.efficiency import Levels, Point, error_of, point_of, with_finer
from fem_on.studies.modes import Modes, find_peaks
from fem_on.studies.paper.claims import Claim, Measured, require_finished
from fem_on.studies.paper.coarser import with_coarser
from fem_on.studies.paper.drawing import efficiency_axes, save, tau_label
from fem_on.studies.paper.settings import CODED, OMEGA, READINGS, STATED, Mode, Reading
from fem_on.studies.runs import Outcome, Run
from fem_on.studies.study import Study

FILES = ("figure5.png", "figure6.png", "figure7.png")
_END = 0.05
_TIMES = (0.001, 0.005, 0.01, 0.025, _END)
# As coded the density varies by about 1%, so a far smaller bump counts as a peak: noise, then least share.
_THRESHOLDS = {STATED: (0.05, 1e-3), CODED: (2e-4, 1e-6)}

# A reading, beta and tau.
type _Key = tuple[Reading, float, float]
type _Found = dict[_Key, Levels]


def recompute(study: Study, mode: Mode) -> list[Claim]:
    runs = {key: _run(mode, *key) for key in product(READINGS, mode.betas, (0.0, *mode.taus))}

    def checked(chosen: dict[_Key, Run]) -> _Found:
        steep = {key: run for key, run in chosen.items() if key[0] is STATED}
        flat = {key: run for key, run in chosen.items() if key not in steep}
        levels = with_coarser(study, [*steep.values()]) + with_finer(
            study, [*flat.values()], lambda run: True
        )
        require_finished([*(steep | flat).values()], levels)
        return dict(zip(steep | flat, levels, strict=True))

    found: _Found = {
        key: [outcome] for key, outcome in zip(runs, study.compute([*runs.values()]), strict=True)
    }
    require_finished([*runs.values()], [*found.values()])
    extremes = list(product(READINGS, (mode.betas[0], mode.betas[-1])))
    best = {pair: max(mode.taus, key=lambda tau: _point(found, *pair, tau).efficiency) for pair in extremes}
    found |= checked({(*pair, tau): runs[*pair, tau] for pair in extremes for tau in (0.0, best[pair])})
    study.write(lambda folder: _draw(folder, found, mode))

    # The runs that check a ratio need not go past its time.
    highest = [_highest(found, *pair, mode.taus) for pair in extremes]
    split = checked({key: _run(mode, *key, end) for key, end in highest})
    peaks = {key[:2]: [_ratios(key[0], outcome)[-1] for outcome in levels] for key, levels in split.items()}

    claims = []
    for reading in READINGS:
        betas = mode.betas[0], mode.betas[-1]
        ratios = [Measured(peaks[reading, beta][0], error_of(peaks[reading, beta])) for beta in betas]
        points = [_point(found, reading, beta, best[reading, beta]) for beta in betas]
        where = f"{reading.name}, 2D"
        single = {"yes": "no", "unresolved": "unresolved" if ratios[0].value else "yes"}[ratios[0].exceeds(0)]
        claims.append(
            Claim("5", "Without interaction there is one peak", where, f"largest h1/h2 = {ratios[0]}", single)
        )
        for figure, claim, name, (alone, together) in (
            ("6", "strengthens the other peaks", "largest h1/h2", ratios),
            (
                "5",
                "gathers searchers at the patch",
                "uptake",
                [Measured(p.uptake, p.uptake_error) for p in points],
            ),
            (
                "7",
                "raises the best efficiency",
                "U*",
                [Measured(p.efficiency, p.efficiency_error) for p in points],
            ),
        ):
            text = f"{name} = {alone} at beta = 0, {together} at beta = {betas[1]:g}"
            claims.append(Claim(figure, f"Interaction {claim}", where, text, together.exceeds(alone)))
    return claims


def _run(mode: Mode, reading: Reading, beta: float, tau: float, end: float = _END) -> Run:
    # Inside a steep window the searchers are in flight, so peaks are counted at its end.
    times = [
        time for time in _TIMES if time < end and (not tau or abs(math.remainder(time, tau)) < 1e-9 * tau)
    ]
    changes = {"model.pe2": beta * reading.pe2_per_beta, "model.omega": OMEGA, "output.times": times}
    return Run(mode.case(reading, 2, end=end, tau=tau).replace(changes), whole=True)


def _highest(found: _Found, reading: Reading, beta: float, taus: tuple[float, ...]) -> tuple[_Key, float]:
    """The run and the time at which h1/h2 is highest; the earliest, where there is a tie."""
    outcomes = {tau: found[reading, beta, tau][0] for tau in taus}
    _, time, tau = min(
        (-ratio, round(float(time), 12), tau)
        for tau, outcome in outcomes.items()
        for time, ratio in zip(outcome.arrays["times"], _ratios(reading, outcome), strict=True)
    )
    return (reading, beta, tau), time


def _point(found: _Found, reading: Reading, beta: float, tau: float) -> Point:
    """Against Keller-Segel searchers that interact as strongly."""
    return point_of(found[reading, beta, tau], 1.0, found[reading, beta, 0.0], 1.0)


def _ratios(reading: Reading, outcome: Outcome) -> list[float]:
    mesh = outcome.mesh
    return [
        Modes(0, find_peaks(mesh, density, *_THRESHOLDS[reading])).ratio
        for density in outcome.arrays["density"]
    ]


def _draw(folder: Path, found: _Found, mode: Mode) -> None:
    for draw, name in zip((_sections, _multimodality, _efficiency), FILES, strict=True):
        draw(found, mode, folder / name)


def _sections(found: _Found, mode: Mode, path: Path) -> None:
    figure, x = new_figure(9, 8), np.linspace(-0.5, 0.5, 1001)
    rows = figure.subplots(4, 3, sharex=True, sharey="row")
    taus = mode.taus[0], mode.taus[len(mode.taus) // 2]
    for panels, (reading, tau) in zip(rows, product(READINGS, taus), strict=True):
        for panel, frame in zip(panels, (0, 1, -1), strict=True):
            for beta in mode.betas:
                outcome = found[reading, beta, tau][0]
                line = Locator(outcome.mesh).interpolate(
                    outcome.arrays["density"][frame], np.column_stack([x, 0 * x])
                )
                panel.plot(x, line, linewidth=1.2, label=rf"$\beta$ = {beta:g}")
            panel.set_title(f"{tau_label(tau)}, t = {outcome.arrays['times'][frame]:g}", fontsize="medium")
            if reading is STATED:
                panel.set(yscale="log", ylim=(1e-3, 3e4))
        panels[0].set_ylabel(f"density, {reading.name}")
    rows[0, 0].legend(frameon=False, fontsize="x-small", loc="upper left")
    figure.supxlabel("x, along y = 0", fontsize="medium")
    save(figure, path)


def _multimodality(found: _Found, mode: Mode, path: Path) -> None:
    figure = new_figure(1 + 2.5 * len(mode.betas), 5.2)
    rows = figure.subplots(2, len(mode.betas), sharex=True, sharey="row")
    for panels, reading in zip(rows, READINGS, strict=True):
        for panel, beta in zip(panels, mode.betas, strict=True):
            for tau in (0.0, *mode.taus):
                outcome = found[reading, beta, tau][0]
                times, ratios = outcome.arrays["times"], _ratios(reading, outcome)
                panel.plot(
                    times, ratios, "o-", markersize=3, label=tau_label(tau), color=None if tau else "black"
                )
            panel.set(xscale="log", xlabel="t", ylabel=f"$h_1/h_2$, {reading.name}")
            panel.set_title(rf"$\beta$ = {beta:g}", fontsize="medium")
            panel.label_outer()
        panels[0].set_yscale("symlog", linthresh=1e-4)
        panels[0].set_ylim(-3e-5, 1.5)
    figure.legend(
        *rows[0, 0].get_legend_handles_labels(), frameon=False, fontsize="small", loc="outside right center"
    )
    save(figure, path)


def _efficiency(found: _Found, mode: Mode, path: Path) -> None:
    figure = new_figure(8.5, 3.4)
    for panel, reading in zip(figure.subplots(1, 2), READINGS, strict=True):
        for beta in mode.betas:
            points = [_point(found, reading, beta, tau) for tau in mode.taus]
            values, errors = [p.efficiency for p in points], [p.efficiency_error for p in points]
            panel.errorbar(
                mode.taus, values, errors, fmt="o-", markersize=3, capsize=3, label=rf"$\beta$ = {beta:g}"
            )
        efficiency_axes(panel, f"{reading.name}, T = {_END:g}")
    panel.legend(frameon=False, fontsize="small")
    save(figure, path)
