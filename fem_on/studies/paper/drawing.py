"""What the paper's figures share."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_on.plotting.style import save_figure

_DPI = 100


def save(figure: Figure, path: Path) -> None:
    figure.set_dpi(_DPI)
    save_figure(figure, path)


def tau_label(tau: float) -> str:
    return rf"$\tau$ = {tau:g}" if tau else "KS"


def efficiency_axes(panel: Axes, title: str) -> None:
    panel.axhline(1, color="grey", linewidth=0.8)
    panel.set(xscale="log", xlabel=r"$\tau$", ylabel="U")
    panel.set_title(title, fontsize="medium")
    panel.ticklabel_format(axis="y", useOffset=False)
    panel.tick_params(axis="x", which="minor", labelbottom=False)
    panel.grid(alpha=0.25)
