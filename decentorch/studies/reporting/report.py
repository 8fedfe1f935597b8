"""Put finished runs on disk, in TensorBoard and in a table."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich import box, filesize
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from decentorch.algorithms import Algorithm
from decentorch.studies.reporting.logger import Logger
from decentorch.studies.reporting.results import Run

_FORMATS = {"residual": ".1e", "gap": ".1e", "stationarity": ".1e", "accuracy": ".2%", "worst_accuracy": ".2%"}


def settings_of(algorithm: Algorithm, lr: Any, momentum: Any) -> dict[str, Any]:
    """A run's settings as plain values."""
    given = {"lr": lr, "momentum": momentum} | algorithm.options()
    return {name: _plain(value) for name, value in given.items()}


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value if isinstance(value, int | float | str | None) else getattr(value, "__name__", repr(value))


def folder_name(label: str) -> str:
    """A label as the name of a folder."""
    return re.sub(r'[\\/:*?"<>|]|^\.', "_", label)


def open_log(folder: Path, label: str, figures: Mapping[str, np.ndarray]) -> Logger:
    """A TensorBoard run for one method."""
    logger = Logger(folder / "tensorboard" / folder_name(label))
    for tag, figure in figures.items():
        logger.figure(tag, figure)
    return logger


def log_row(logger: Logger, row: Mapping[str, float]) -> None:
    """Record one row of a run."""
    logger.log(int(row["step"]), **{name: value for name, value in row.items() if name not in ("step", "epoch")})


def log_settings(logger: Logger, run: Run) -> None:
    """Record hparams. All runs get the same names, since TensorBoard takes its columns from one of them."""
    options = {name: value for name, value in run.settings.items() if name not in ("lr", "momentum")}
    shared = {
        "algorithm": run.algorithm,
        "status": run.status,
        "steps": run.steps,
        "options": _short(options) or "none",
    }
    metrics = [name for name in run.rows[-1] if name not in ("step", "epoch")]
    logger.hparams(shared | {name: run.settings.get(name, 0) for name in ("lr", "momentum")}, metrics)


def progress_bar(show: bool) -> Progress:
    """A bar on standard error, which leaves its finished lines behind."""
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True, quiet=not show, markup=False, highlight=False, soft_wrap=True)
    return Progress(
        *columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal or not show
    )


def table(runs: Sequence[Run]) -> Table:
    """One line for each run."""
    shown = {name: form for name, form in _FORMATS.items() if any(name in run.rows[-1] for run in runs)}
    shown = shown if "gap" in shown else {"loss": ".4g"} | shown
    result = Table("method", "status", "settings", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in ("steps", "sent", *shown, "time"):
        result.add_column(name.replace("worst_accuracy", "worst node"), justify="right", no_wrap=True)
    for run in runs:
        scores = [format(run[name], form) if name in run.rows[-1] else "" for name, form in shown.items()]
        counts = f"{run.steps:,}", filesize.decimal(int(run["bytes_sent"]))
        result.add_row(run.algorithm, run.status, _short(run.settings), *counts, *scores, f"{run.seconds:.2f} s")
    return result


def versus_all_reduce(run: Run) -> str:
    """A sentence that sets a run's bytes beside those of all-reduce."""
    ratio, theirs = run["bytes_sent"] / run.all_reduce_bytes, filesize.decimal(run.all_reduce_bytes)
    share = f"{ratio:.1f} times" if ratio >= 1 else f"{ratio:.1%} of"
    advice = " Where the network is slow, try --preset slow-network." * (ratio > 1)
    return f"{run.algorithm} sent {share} the {theirs} that all-reduce would send in as many steps.{advice}"


def _short(settings: Mapping[str, Any]) -> str:
    shown = {name: value for name, value in settings.items() if value or name == "lr"}
    return " ".join(
        name if value is True else f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in shown.items()
    )
