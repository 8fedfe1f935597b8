"""Tune several methods alike, run each, and report them side by side."""

import os
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from decentorch.algorithms import Algorithm
from decentorch.algorithms.base import Setting
from decentorch.algorithms.engine import Momentum, check_absence, check_momentum, warn_of_hazards
from decentorch.algorithms.settings import numbers
from decentorch.errors import InputError, positive, whole
from decentorch.network import Graphs, Network, as_network
from decentorch.problems import Problem
from decentorch.studies import metrics, plots, report
from decentorch.studies.central import Central, as_method
from decentorch.studies.logger import pixels
from decentorch.studies.recording import Recorder
from decentorch.studies.results import Run, claim, save_results
from decentorch.studies.simulation import Simulation, fitted, require_memory
from decentorch.studies.tuning import budget, tune

DEFAULT = ("ab", "abm", "abn", "frost", "frozen", "arnh", "hbnp_gt", "gp", "addopt", "addopt_nesterov", "push_pull")


@dataclass(frozen=True)
class Entry:
    """One run of a comparison, for where it is to differ from the rest. Whatever is unset is the comparison's.

    Attributes:
        algorithm: A name or an object.
        label: What to call it. The default is the method's name.
        note: A remark that goes into the summary.
    """

    algorithm: str | Algorithm
    label: str | None = None
    lr: Setting | None = None
    momentum: Momentum | None = None
    network: Network | Graphs | None = None
    steps: int | None = None
    note: str = ""


def compare(
    problem: Problem,
    network: Network | Graphs,
    algorithms: Sequence[str | Algorithm | Entry] | None = None,
    *,
    steps: int = 3000,
    tolerance: float = 1e-10,
    metric: str | None = None,
    lr: Setting | None = None,
    momentum: Momentum | None = None,
    trials: int | None = None,
    batch: int = 1,
    seed: int = 0,
    absences: Mapping[int, Collection[int]] | None = None,
    out: str | os.PathLike[str] | None = None,
    title: str = "",
    progress: bool = False,
) -> list[Run]:
    """Run each method until it reaches the tolerance, diverges or uses up its steps.

    Args:
        problem: A built-in problem, or an ``Objective``.
        network: A ``Network``, or what one takes.
        algorithms: Names, objects or entries. Unset, the papers' methods and baselines that fit the network.
        steps, tolerance, metric, trials, batch, seed: As for ``tune``.
        lr: Skip tuning, and use this step size.
        momentum: Use this momentum for the methods that have one, in place of tuning it.
        absences: For a step, the nodes that are away from then on: ``{100: [3], 400: []}``. Scores refer to
            the nodes present, and tuning to the whole network.
        out: A new folder for ``summary.json``, ``rows.csv``, ``figure.png`` and the TensorBoard runs.
        title: The figure's title.
        progress: Show progress on standard error.

    >>> from decentorch import graphs, problems
    >>> runs = compare(problems.synthetic_logistic(8), graphs.nearest_neighbour(8, 4), ["abn"], steps=1000)
    >>> runs[0].status, runs[0]["residual"] <= 1e-10
    ('converged', True)
    """
    network, absences = as_network(network), absences or {}
    if algorithms is None:
        algorithms = [name for name in DEFAULT if not as_method(name).misfit(network, lossy=bool(absences))]
    entries = _completed(algorithms, Entry("", None, lr, momentum, network, steps))
    for entry in entries:
        fitted(problem, entry.network, entry.algorithm)
    trials = budget(problem, trials)
    for entry in entries:  # refuse what can be refused before any work is done
        _check(problem, entry, absences, trials, batch, seed)
    metric, tolerance = metrics.choose(problem, metric), positive("tolerance", tolerance, or_zero=True)
    folder = None if out is None else claim(out)
    runs: list[Run] = []
    pictures: dict[int, Any] = {}

    with report.progress_bar(progress) as bar:
        for number, entry in enumerate(entries, 1):
            task = bar.add_task(f"{number}/{len(entries)} {entry.label}", total=1)
            run = _run(problem, entry, metric, tolerance, absences, trials, batch, seed, bar, task)
            runs.append(run)
            bar.remove_task(task)
            bar.console.print(f"{number}/{len(entries)} {run.algorithm}: {run.status} after {run.steps:,} steps")
            if folder:
                save_results(folder, runs)
                if id(entry.network) not in pictures:
                    pictures[id(entry.network)] = pixels(entry.network.draw())
                with report.open_log(folder, run.algorithm, {"graph": pictures[id(entry.network)]}) as logger:
                    for row in run.rows:
                        report.log_row(logger, row)
                    report.log_settings(logger, run)
    if folder:
        sampled = any(entry.algorithm.gradients != "full" for entry in entries)
        panels = [("epoch" if sampled else "step", metric), ("bytes_sent", metric)]
        plots.curves(runs, panels, title).savefig(folder / "figure.png", dpi=120)
    return runs


def _completed(algorithms: Sequence[str | Algorithm | Entry], shared: Entry) -> list[Any]:
    """Entries with every field filled in, and with labels that differ."""
    listed = [algorithms] if isinstance(algorithms, str | Algorithm | Entry) else algorithms
    given = [each if isinstance(each, Entry) else Entry(each) for each in listed]
    methods = [as_method(entry.algorithm) for entry in given]
    if not methods:
        raise InputError("There is no method to compare. Name at least one, such as push_pull.")
    if shared.momentum is not None and not any(method.has_momentum for method in methods):
        check_momentum(methods[0], shared.momentum, as_network(shared.network).nodes)
    names, entries = [method.name for method in methods], []
    for entry, method in zip(given, methods, strict=True):
        fallback = replace(shared, label=method.name if names.count(method.name) == 1 else repr(method))
        fallback = fallback if method.has_momentum else replace(fallback, momentum=None)
        own = {name: value for name, value in vars(entry).items() if value is not None}
        filled = replace(fallback, **own | {"algorithm": method})
        entries.append(replace(filled, network=as_network(filled.network)))
    labels = [report.folder_name(str(entry.label)) for entry in entries]
    if twice := next((label for label in labels if labels.count(label) > 1), None):
        raise InputError(f"{twice} is listed twice. Name it once, or give each Entry its own label.")
    return entries


def _check(
    problem: Problem, entry: Any, absences: Mapping[int, Collection[int]], trials: int, batch: int, seed: int
) -> None:
    method, network = entry.algorithm, fitted(problem, entry.network, entry.algorithm)
    whole("steps", entry.steps)
    require_memory(problem, network, method, trials // 3 if entry.lr is None else 1)
    problem.estimator(method.gradients, batch=batch, seed=whole("seed", seed, 0))
    if entry.lr is not None:
        numbers("lr", entry.lr, network.nodes)
    momentum = 0 if entry.momentum is None else entry.momentum
    check_momentum(method, momentum, network.nodes)
    warn_of_hazards(method, network, momentum)
    for step, nodes in absences.items():
        if whole("the step of an absence", step, 0) >= entry.steps:
            raise InputError(f"Nodes come or go at step {step}, but the run has {entry.steps} steps. Give more steps.")
        if not isinstance(method, Central):
            check_absence(method, network, frozenset(whole("node", node, 0) for node in nodes))


def _run(
    problem: Problem,
    entry: Any,
    metric: str,
    tolerance: float,
    absences: Mapping[int, Collection[int]],
    trials: int,
    batch: int,
    seed: int,
    bar: Any,
    task: Any,
) -> Run:
    method, lr, momentum, expected = entry.algorithm, entry.lr, entry.momentum, None
    start, tuning = time.perf_counter(), 0.9 * (lr is None)
    if lr is None:
        goal: dict[str, Any] = {"steps": entry.steps, "tolerance": tolerance, "metric": metric, "trials": trials}
        method, lr, momentum, expected, _ = tune(
            problem,
            entry.network,
            method,
            momentum=momentum,
            batch=batch,
            seed=seed,
            on_progress=lambda fraction: bar.update(task, completed=tuning * fraction),
            **goal,
        )
    tuning_seconds, momentum = time.perf_counter() - start, 0.0 if momentum is None else momentum
    run = Simulation(problem, entry.network, method, lr=lr, momentum=momentum, batch=batch, seed=seed)
    recorder = Recorder(
        run, metric, tolerance, lambda step: bar.update(task, completed=tuning + (1 - tuning) * step / entry.steps)
    )
    status = recorder.record(entry.steps, absences, expected)
    settings = report.settings_of(method, lr, momentum)
    return Run(entry.label, status, recorder.rows, settings, recorder.seconds, tuning_seconds, entry.note)
