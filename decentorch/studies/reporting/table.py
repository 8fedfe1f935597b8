"""Finished runs as a table, and what it says in a sentence."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rich import box, filesize
from rich.table import Table
from rich.text import Text

from decentorch.studies.reporting.ranking import median, values
from decentorch.studies.reporting.results import Run
from decentorch.tools.text import printable

_FORMATS = {"residual": ".1e", "gap": ".1e", "stationarity": ".1e", "accuracy": ".2%", "worst_accuracy": ".2%"}
_FORMATS |= {"sparsity": ".1%"}
_HEADS = {"worst_accuracy": "worst node", "gradient_evaluations": "gradients", "sparsity": "zeros"}


def table(runs: Sequence[Run]) -> Table:
    """One line for each run. With several seeds it has medians, and a second line their ranges."""
    shown = {name: form for name, form in _FORMATS.items() if any(name in run.rows[-1] for run in runs)}
    shown = shown if "gap" in shown else {"loss": ".4g"} | shown
    if "gap" in shown and any(run.rows[-1].get("epoch") != run.steps for run in runs):
        shown = {"gradient_evaluations": ",.0f"} | shown
    result = Table("method", "status", "settings", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in ("steps", "sent", *shown, "time"):
        result.add_column(_HEADS.get(name, name), justify="right", no_wrap=True)
    for run in runs:
        scores = [
            _cell(run, name, f"{{:{form}}}".format) if name in run.rows[-1] else "" for name, form in shown.items()
        ]
        counts = _cell(run, "steps", "{:,.0f}".format), _cell(run, "bytes_sent", _size)
        statuses = Counter(values(run, "status")).most_common()
        status = "\n".join(f"{count} {name}" for name, count in statuses) if run.spread else run.status
        texts = (Text(printable(each)) for each in (run.algorithm, status, short(run.settings)))
        result.add_row(*texts, *counts, *scores, f"{median(run, 'seconds'):.2f} s")
    return result


def winners(runs: Sequence[Run]) -> str:
    """Who is best by steps and by bytes or, in training, by accuracy. Centralized baselines do not compete."""
    runs = [run for run in runs if run["bytes_sent"] or not run.algorithm.startswith("central")]
    if len(trained := [run for run in runs if run.status == "finished"]) > 1:
        best = _best(trained, "worst_accuracy", "{:.2%}".format, max)
        return f"Best worst node: {best}. Fewest bytes: {_best(trained, 'bytes_sent', _size)}."
    if done := [run for run in runs if run.status == "converged"]:
        return (
            f"Fewest steps: {_best(done, 'steps', '{:,.0f}'.format)}. Fewest bytes: {_best(done, 'bytes_sent', _size)}."
        )
    return "No method converged." if runs and not trained else ""


def versus_all_reduce(run: Run) -> str:
    """A sentence that sets a run's bytes beside those of all-reduce."""
    ratio, theirs = run["bytes_sent"] / run.all_reduce_bytes, filesize.decimal(run.all_reduce_bytes)
    share = f"{ratio:.1f} times" if ratio >= 1 else f"{ratio:.1%} of"
    advice = " Where the network is slow, try --preset slow-network." * (ratio > 1)
    return f"{run.algorithm} sent {share} the {theirs} that all-reduce would send in as many steps.{advice}"


def short(settings: Mapping[str, Any]) -> str:
    """The settings that are not zero or off."""
    shown = {name: value for name, value in settings.items() if value or name == "lr"}
    return " ".join(
        name if value is True else f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in shown.items()
    )


def _best(runs: Sequence[Run], name: str, form: Callable[[float], str], pick: Any = min) -> str:
    best = pick(median(run, name) for run in runs)
    return f"{' and '.join(run.algorithm for run in runs if median(run, name) == best)} ({form(best)})"


def _cell(run: Run, name: str, form: Callable[[float], str]) -> str:
    each, middle = values(run, name), form(median(run, name))
    return f"{middle}\n({form(min(each))} to {form(max(each))})" if min(each) < max(each) else middle


def _size(count: float) -> str:
    return filesize.decimal(int(count)) if math.isfinite(count) else "inf"
