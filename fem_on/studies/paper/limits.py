"""The limits that the paper derives: short and long horizons, long times, and a linear landscape."""

from fem_on.studies.efficiency import efficiencies, require_all, with_finer
from fem_on.studies.paper.claims import Claim, Measured, require_finished, verdict
from fem_on.studies.paper.settings import END, READINGS, STATED, Mode
from fem_on.studies.runs import Run
from fem_on.studies.study import Study

FILES = ()
_SLOPE = 20.0


def recompute(study: Study, mode: Mode) -> list[Claim]:
    claims, short = [], END / min(mode.windows[0], 100)
    taus = (2 * short, short, END, 10 * END)
    for reading in READINGS:
        points = efficiencies(study, [mode.case(reading, 1, tau=tau) for tau in taus], verify=True)
        require_all(points, [f"tau = {tau}" for tau in taus])
        found = [Measured(point.efficiency, point.efficiency_error) for point in points]
        texts = [f"U = {value} at tau = {tau:g}" for value, tau in zip(found, taus, strict=True)]
        gaps = [Measured(abs(value.value - 1), value.error) for value in found]
        for claim, pair in (("0", 0), ("infinity", 2)):
            text, nearer = "; ".join(texts[pair : pair + 2]), gaps[pair].exceeds(gaps[pair + 1])
            claims.append(
                Claim("3a", f"U tends to 1 as tau tends to {claim}", f"{reading.name}, 1D", text, nearer)
            )
    return [*claims, _linear(study, mode)]


def _linear(study: Study, mode: Mode) -> Claim:
    """With S1 = x the uptake rate is the centre of mass, of a cluster that stays clear of the walls."""
    end, taus = 0.002, (0.0, 0.0005, 0.002)
    start = {"patches": [{"centre": [0.0], "sigma": 0.05}]}
    case = mode.case(STATED, 1, end=end).replace({"stimulant": "x", "initial": start, "model.pe1": _SLOPE})
    runs = [Run(case.replace({"model.tau": tau})) for tau in taus]
    levels = with_finer(study, runs, lambda run: True)
    require_finished(runs, levels)
    centres = [Measured.at(outcomes, "uptake_rate") for outcomes in levels]
    speeds = [Measured(centre.value / end, centre.error / end) for centre in centres]
    text = "; ".join(f"{speed} at tau = {tau:g}" for speed, tau in zip(speeds, taus, strict=True))
    same = all(abs(speed.value - _SLOPE) <= speed.error + 1e-4 * _SLOPE for speed in speeds)
    return Claim(
        "S2",
        "In a linear landscape the drift does not depend on tau",
        f"Pe1 S1 = {_SLOPE:g} x, 1D",
        text,
        verdict(same),
    )
