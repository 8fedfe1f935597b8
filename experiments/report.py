"""An experiment's figure, and its spread over the seeds."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import decentorch as dt
from experiments.panel import Panel

Results = Sequence[tuple[Panel, Sequence[Sequence[dt.Run]]]]  # each panel with its runs, seed by seed


def error(run: dt.Run, metric: str) -> float:
    """The last error. A run that diverged counts as infinitely bad."""
    return math.inf if run.status == "diverged" else run[metric]


def figure(results: Results) -> Figure:
    """Each curve is the median over the seeds, in a band that shows their range."""
    plots = [(panel, across, seeds) for panel, seeds in results for across in panel.across]
    columns = min(len(plots), 2)
    rows = math.ceil(len(plots) / columns)
    page = Figure(figsize=(5.6 * columns + 1.5 * (columns == 1), 4 * rows), layout="constrained")
    for place, (panel, across, seeds) in enumerate(plots, 1):
        axes = page.add_subplot(rows, columns, place, title=panel.title)
        if panel.sweep:
            _sweep(axes, panel, seeds)
        else:
            dt.draw_runs(seeds, panel.metric, across, axes)
        if columns == 1:
            page.legend(loc="outside right center", fontsize=8, frameon=False)
        else:
            axes.legend(fontsize=8)
    return page


def _sweep(axes: Any, panel: Panel, seeds: Sequence[Sequence[dt.Run]]) -> None:
    names, values = np.array([run.algorithm.split(": ") for run in seeds[0]]).T
    errors = np.clip([[error(run, panel.metric) for run in runs] for runs in seeds], 1e-17, 1e3)
    for name in dict.fromkeys(names):
        at, own = values[names == name].astype(float), errors[:, names == name]
        axes.semilogy(at, np.median(own, 0), "o-", label=name)
        axes.fill_between(at, own.min(0), own.max(0), alpha=0.15)
    axes.set(xlabel=panel.sweep, ylabel=f"{panel.metric} (diverged runs at 1e3)")
    axes.grid(alpha=0.3)


def spread(results: Results) -> str:
    """A Markdown table of medians and ranges over the seeds."""
    lines = ["| panel | run | converged | diverged | their steps | last error | note |", "| --- " * 7 + "|"]
    for panel, seeds in results:
        for runs in zip(*seeds, strict=True):
            steps = [run.steps for run in runs if run.status == "converged"]
            diverged, errors = sum(run.status == "diverged" for run in runs), [error(run, panel.metric) for run in runs]
            cells = [f"{len(steps)} of {len(runs)}", str(diverged), _range(steps, ",.0f"), _range(errors, ".0e")]
            lines.append(f"| {' | '.join([panel.title, runs[0].algorithm, *cells, runs[0].note])} |")
    return "\n".join(lines)


def _range(values: Sequence[float], form: str) -> str:
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})" if values else ""
