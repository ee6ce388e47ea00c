"""Figure 4 and the supplementary figure: rescaling the sensitivity, in 1D."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from fem_on.plotting.style import new_figure
from fem_on.studies.estimates import Gaussian
from fem_on.studies.paper.claims import Claim, Measured, verdict
from fem_on.studies.paper.drawing import efficiency_axes, save
from fem_on.studies.paper.settings import END, READINGS, SIGMA, Mode, Reading
from fem_on.studies.quantities import scaled
from fem_on.studies.rescaling import Rescaling, fit, gradient_exponent
from fem_on.studies.study import Study
from fem_on.studies.tables import Row, write_table

FILES = ("figure4.png", "figure4.csv", "figureS1.png")
# Curves have collapsed if rescaling leaves at most this share of their spread.
_COLLAPSED = 1 / 3


def recompute(study: Study, mode: Mode) -> list[Claim]:
    factors = [round(sigma / SIGMA, 12) for sigma in mode.sigmas]
    grids = [[scaled(end, share) for share in mode.shares] for end in mode.ends]
    found = {r: fit(study, mode.case(r, 1), factors, mode.ends, grids, True) for r in READINGS}
    study.write(lambda folder: _write(folder, found, factors))
    return [claim for reading, result in found.items() for claim in _claims(f"{reading.name}, 1D", result)]


def _shown(result: Rescaling) -> Row:
    return min(result.exponents, key=lambda row: abs(np.log(row["time.end"] / END)))


def _claims(where: str, result: Rescaling) -> list[Claim]:
    rows, shown = result.exponents, _shown(result)
    text = f"T = {shown['time.end']:g}: spread {shown['spread_unscaled']:.2g}, "
    text += f"and {shown['spread']:.2g} at the best alpha"
    holds = verdict(shown["spread"] <= _COLLAPSED * shown["spread_unscaled"])
    claims = [Claim("4b", "Rescaling Pe1 collapses the curves", where, text, holds)]
    text = "; ".join(f"{row['alpha']:.1f} at T = {row['time.end']:g}" for row in rows)
    alphas = [row["alpha"] for row in rows]
    follows = abs(alphas[0] - 3) < 0.5 and abs(alphas[-1] - 1) < 0.5
    holds = "partly" if not follows and np.all(np.diff(alphas) < 0) else verdict(follows)
    claims.append(Claim("4c", "alpha falls from 3 to 1 as T grows", where, text, holds))
    bests = [Measured(row["best_efficiency"], row["efficiency_error"]) for row in rows]
    text = "; ".join(f"{best} at T = {row['time.end']:g}" for best, row in zip(bests, rows, strict=True))
    near = result.interior and END / 4 < float(result.best_time) < 4 * END and max(b.value for b in bests) > 1
    return [*claims, Claim("4d", "The gain is greatest near T = 0.1", where, f"U* = {text}", verdict(near))]


def _curves(panel: Axes, result: Rescaling, row: Row, title: str) -> None:
    chosen = [point for point in result.rows if point["time.end"] == row["time.end"]]
    for number, sigma in enumerate(dict.fromkeys(point["sigma"] for point in chosen)):
        for rescaled, style in ((False, ":"), (True, "o-")):
            line = [
                (p["model.tau"], p["efficiency"])
                for p in chosen
                if (p["sigma"], p["rescaled"]) == (sigma, rescaled)
            ]
            label = rf"$\sigma$ = {sigma:g}" if rescaled else None
            panel.plot(*np.transpose(line), style, color=f"C{number}", markersize=3, label=label)
    efficiency_axes(panel, rf"{title}T = {row['time.end']:g}, $\alpha$ = {row['alpha']:.2f}")


def _write(folder: Path, found: dict[Reading, Rescaling], factors: list[float]) -> None:
    write_table(folder / FILES[1], [{"reading": r.name} | row for r in found for row in found[r].exponents])
    figure = new_figure(12, 5.8)
    for (gradient, collapse, exponent, best), (reading, result) in zip(
        figure.subplots(2, 4), found.items(), strict=True
    ):
        patch, rows = Gaussian(reading.pe1[0], SIGMA, 1), result.exponents
        widths = np.geomspace(0.02, 0.12)
        for end in (1e-5, 1e-3, 0.1):
            reach = min(patch.displacement(end), patch.half)
            slopes = [-Gaussian(patch.pe1, width, 1).effective_gradient(reach, 1e-6) for width in widths]
            gradient.plot(widths, slopes, label=f"T = {end:g}")
        gradient.set(yscale="log", xlabel=r"$\sigma$", ylabel="effective gradient")
        gradient.set_title(reading.name, fontsize="medium")
        _curves(collapse, result, _shown(result), "")
        ends, times = [row["time.end"] for row in rows], np.geomspace(1e-5, 1)
        exponent.plot(
            times, [gradient_exponent(patch, factors, t)[1] for t in times], label="from the gradient"
        )
        exponent.plot(ends, [row["alpha"] for row in rows], "o", label="closest collapse")
        exponent.set(xscale="log", xlabel="T", ylabel=r"$\alpha$", ylim=(-0.15, 4.15))
        values, errors = ([row[key] for row in rows] for key in ("best_efficiency", "efficiency_error"))
        best.errorbar(ends, values, errors, fmt="o-", capsize=3, markersize=4)
        efficiency_axes(best, "best of the horizons tried")
        best.set(xlabel="T", ylabel="U*")
        for panel in (gradient, exponent):
            panel.legend(frameon=False, fontsize="small")
    collapse.legend(frameon=False, fontsize="small")
    save(figure, folder / FILES[0])

    count = len(rows)
    figure = new_figure(0.5 + 2.6 * count, 5)
    for panels, (reading, result) in zip(
        figure.subplots(2, count, squeeze=False), found.items(), strict=True
    ):
        for panel, row in zip(panels, result.exponents, strict=True):
            _curves(panel, result, row, "")
        panels[0].set_ylabel(f"U, {reading.name}")
        panels[0].legend(frameon=False, fontsize="small")
    save(figure, folder / FILES[2])
