"""Draw runs from their rows."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from decentorch.algorithms import BY_NAME
from decentorch.errors import lookup
from decentorch.studies.reporting.logger import ERRORS, FLOOR
from decentorch.studies.reporting.results import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = {"step": "steps", "epoch": "epochs", "worst_accuracy": "accuracy of the worst node"}
_PALETTE = [
    *("#1f77b4", "#17becf", "#d62728", "#bcbd22", "#2ca02c", "#9467bd", "#e377c2", "#7f7f7f", "#8c564b"),
    *("#ff7f0e", "#aec7e8", "#c49c94", "#006d6d", "#f2b701", "#98df8a", "#ff9896", "#1b1464", "#d1007a"),
]
_COLOURS = dict(zip(BY_NAME, _PALETTE, strict=True))
_DASHES = ("-", "--", ":", "-.")


def draw_runs(runs: Sequence[Run], metric: str = "residual", across: str = "step", axes: "Axes | None" = None) -> Any:
    """Plot one column of the runs' rows against ``"step"``, ``"epoch"`` or ``"bytes_sent"``. Return the figure.

    A label that starts with a method's name has that method's colour in every figure. If you give the
    matplotlib ``axes``, the legend is yours to add.
    """
    columns = dict.fromkeys(name for run in runs for name in run.rows[0])
    for name in (metric, across):
        lookup("column", name, columns)
    if axes is None:
        return curves(runs, [(across, metric)])
    dashes: dict[Any, Any] = defaultdict(lambda: itertools.cycle(_DASHES))
    next(dashes["black"])  # centralized baselines are never solid
    for run in runs:
        name = run.algorithm.replace("(", ",").partition(",")[0]
        colour = "black" if name.startswith("central") else _COLOURS.get(name)
        style, rows = next(dashes[colour]) if colour else "-", [row for row in run.rows if metric in row]
        values = [min(max(row[metric], FLOOR), 1e30) if metric in ERRORS else row[metric] for row in rows]
        if rows and rows[-1][across]:
            label = run.algorithm + " (diverged)" * (run.status == "diverged")
            axes.plot([row[across] for row in rows], values, style, color=colour, label=label)
    axes.set(xlabel=_AXES.get(across, across.replace("_", " ")), ylabel=_AXES.get(metric, metric.replace("_", " ")))
    axes.grid(alpha=0.3)
    if axes.lines and (metric in ERRORS or metric == "loss"):
        axes.set_yscale("log", nonpositive="mask")
        ceiling = 1e3 * max(run.rows[0].get(metric, 0) for run in runs)  # a diverging run is not to flatten the rest
        axes.set_ylim(top=min(axes.get_ylim()[1], ceiling) if ceiling > axes.get_ylim()[0] else None)
    ends = [run[across] for run in runs if run[across]]
    if across == "bytes_sent" and ends and max(ends) > 50 * min(ends):
        axes.set_xscale("log", nonpositive="mask")
    return axes.figure


def curves(runs: Sequence[Run], panels: Sequence[tuple[str, str]], title: str = "") -> "Figure":
    """One panel for each pair of a horizontal and a vertical column, with a shared legend."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6 * len(panels) + 2, 4.2), layout="constrained")
    for axes, (across, metric) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        draw_runs(runs, metric, across, axes)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(title)
    return figure
