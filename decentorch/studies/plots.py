"""Draw runs from their rows."""

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from decentorch.algorithms import BY_NAME
from decentorch.studies.logger import ERRORS, FLOOR
from decentorch.studies.results import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"step": "steps", "bytes_sent": "bytes sent", "epoch": "epochs", "worst_accuracy": "accuracy of the worst node"}
_PALETTE = [
    *("#1f77b4", "#17becf", "#d62728", "#bcbd22", "#2ca02c", "#9467bd", "#e377c2", "#7f7f7f", "#8c564b"),
    *("#ff7f0e", "#aec7e8", "#c49c94", "#006d6d", "#f2b701", "#98df8a", "#ff9896", "#1b1464"),
]


def style(label: str) -> dict[str, Any]:
    """A method's colour depends on its name alone, so it is the same in every figure."""
    if label.startswith("central"):
        return {"color": "black", "linestyle": {"central_gd": ":", "central_heavy_ball": "-."}.get(label, "--")}
    if label in BY_NAME:
        return {"color": _PALETTE[list(BY_NAME).index(label)]}
    shade, dashes = divmod(zlib.crc32(label.encode()), 3)
    return {"color": _PALETTE[shade % len(_PALETTE)], "linestyle": ("-", "--", "-.")[dashes]}


def curves(runs: Sequence[Run], panels: Sequence[tuple[str, str]], title: str = "") -> "Figure":
    """One panel for each pair of a horizontal and a vertical column."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6 * len(panels) + 2, 4.2), layout="constrained")
    lines = {}
    for axes, (across, metric) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for run in runs:
            rows = [row for row in run.rows if metric in row]
            if rows and rows[-1][across]:
                values = [min(max(row[metric], FLOOR), 1e30) if metric in ERRORS else row[metric] for row in rows]
                label = run.algorithm + " (diverged)" * (run.status == "diverged")
                (lines[label],) = axes.plot([row[across] for row in rows], values, **style(run.algorithm))
        axes.set(xlabel=_AXES.get(across, across), ylabel=_AXES.get(metric, metric.replace("_", " ")))
        axes.grid(alpha=0.3)
        if axes.lines and (metric in ERRORS or metric == "loss"):
            axes.set_yscale("log", nonpositive="mask")
            if (ceiling := 1e3 * max(run.rows[0].get(metric, 0) for run in runs)) > axes.get_ylim()[0]:
                axes.set_ylim(top=min(axes.get_ylim()[1], ceiling))  # a diverging run is not to flatten the rest
        ends = [max(line.get_xdata()) for line in axes.lines]
        if across == "bytes_sent" and ends and max(ends) > 20 * min(ends):
            axes.set_xscale("log", nonpositive="mask")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.suptitle(title)
    return figure
