"""``decentorch compare``."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from decentorch import files, problems
from decentorch.cli import output, shared
from decentorch.cli.advice import Methods, advice
from decentorch.cli.flags import CompareFlags
from decentorch.cli.output import say
from decentorch.errors import InputError, lookup
from decentorch.network import Network
from decentorch.problems.linear import LinearModel
from decentorch.studies.comparing import metrics
from decentorch.studies.comparing.central import Central
from decentorch.studies.comparing.comparison import DEFAULT, PROXIMAL, Entry, compare, panels, split_name
from decentorch.studies.comparing.tuning import LARGE
from decentorch.studies.reporting.results import Run, require_unused
from decentorch.tools import devices, memory
from decentorch.transports import processes

_LOSSES: dict[str, type[LinearModel]] = {
    "logistic": problems.Logistic,
    "hinge": problems.SmoothHinge,
    "squares": problems.LeastSquares,
}
_BUILT_IN = {"synthetic": "Synthetic logistic regression", "mnist": "MNIST, 2 against 6"}


def run(flags: CompareFlags, given: set[str]) -> None:
    """Build the problem and the network, compare, and print."""
    if processes() > 1:
        raise InputError("compare simulates all nodes in one process. Start it without launch or torchrun.")
    folder = Path(flags.out or output.new_folder("compare"))
    require_unused(folder)
    methods = _methods(flags)
    shared.require_local_steps((method for method, _ in methods.values()), flags)
    if "batch_size" in given and all(gradients == "full" for _, gradients in methods.values()):
        raise InputError("--batch-size is for methods that sample. Leave it out, or add one such as push_saga.")
    if devices.precise(device := shared.device_of(flags)) != device:
        raise InputError(f"--device {flags.device} has no float64, in which compare works. Leave it out.")
    if device != torch.get_default_device():
        torch.set_default_device(device)
    samples = _samples(flags, given)
    choose = not (flags.as_published or given & {"step_first", "weights"})
    problem_for, seeds = cache(partial(_problem, flags, samples)), []
    try:
        for seed in range(flags.seed, flags.seed + flags.seeds):
            own = replace(flags, seed=seed, out=output.folder_of(folder, seed, flags.seeds))
            runs, metric, title = _one_seed(own, methods, samples, problem_for, choose)
            seeds.append(runs)
    except KeyboardInterrupt:
        say(f"Stopped. The methods that had finished are in {folder}.")
        raise
    name = _BUILT_IN.get(flags.data, Path(flags.data).name)
    shown = output.summarise(seeds, folder, metric, panels(runs, metric), name if flags.seeds > 1 else title)
    causes = advice(shown, methods, flags, metric, samples and samples.features)
    output.show(shown, folder, metric, causes)


def _methods(flags: CompareFlags) -> Methods:
    methods = {}
    for name in shared.names_of(flags.algorithms or (PROXIMAL if flags.l1 else DEFAULT)):
        method, own = split_name(name)
        gradients = own or (None if isinstance(method, Central) else flags.gradients) or method.gradients
        methods[name] = shared.ordered(method, flags), gradients
    return methods


def _one_seed(
    flags: CompareFlags,
    methods: Methods,
    samples: files.Samples | None,
    problem_for: Callable[[int, int], LinearModel],
    choose: bool,
) -> tuple[list[Run], str, str]:
    """The runs, their metric and their title."""
    usual_nodes = min(16, len(samples.targets)) if samples else 30 if flags.data == "synthetic" else 16
    graph = shared.graph_of(flags, "exponential" if flags.data == "mnist" else "nearest-neighbour", usual_nodes)
    network = shared.network_of(flags, graph)
    entries = _entries(flags, methods, graph, network)
    problem = problem_for(network.nodes, flags.seed if flags.data == "synthetic" else 0)
    title = f"{_BUILT_IN.get(flags.data, Path(flags.data).name)}: {network}" + f", {network.link}" * bool(network.link)
    say(title + f", seed {flags.seed}" * (flags.seeds > 1))
    if flags.l1 and (optimum := problem.optimum) is not None:
        say(f"The optimum has {int((optimum == 0).sum()):,} zeros among {len(optimum):,} parameters.")
    usual = None if flags.data == "synthetic" or problem.optimum is None else "gap"
    runs = compare(
        problem,
        network,
        entries,
        steps=(1000 if problem.cost > LARGE else 5000) if flags.steps is None else flags.steps,
        tolerance=flags.tolerance,
        metric=(metric := metrics.choose(problem, flags.metric or usual)),
        lr=flags.lr,
        momentum=flags.momentum,
        trials=flags.trials,
        batch=flags.batch_size,
        seed=flags.seed,
        choose=choose,
        absences=shared.absences_of(flags, network),
        out=flags.out,
        title=title,
        progress=True,
    )
    return runs, metric, title


def _entries(flags: CompareFlags, methods: Methods, graph: Any, network: Network) -> list[Entry]:
    entries = []
    for name, (method, gradients) in methods.items():
        own, note = (network, "") if isinstance(method, Central) else shared.network_for(method, flags, graph, network)
        if not flags.algorithms and (reason := method.misfit(own, lossy=bool(flags.away))):
            say(f"Left out: {reason}")
        else:
            entries.append(
                Entry(
                    method, name, network=own, note=note, gradients=None if gradients == method.gradients else gradients
                )
            )
    return entries


def _samples(flags: CompareFlags, given: set[str]) -> files.Samples | None:
    if flags.data in _BUILT_IN:
        if stray := given & {*shared.FILE_FLAGS, "loss", "standardize"}:
            raise InputError(f"--{min(stray)} is for a data file, and --data is {flags.data}. Leave it out.")
        return None
    if not shared.is_file(flags.data):
        raise InputError(f"Unknown data {flags.data!r}. Choose synthetic or mnist, or give the path of a file.")
    classifies = lookup("loss", flags.loss, _LOSSES).classifies
    if flags.classes and not classifies:
        raise InputError(f"--loss {flags.loss} predicts numbers, and has no classes. Leave --classes out.")
    options = shared.file_options(flags)
    samples = files.read_samples(flags.data, classes=options.pop("classes", classifies), **options)
    say(f"{flags.data}: {samples.notes[0]}", *samples.notes[1:], "A bias was added.")
    if len(samples.classes) > 2 and flags.loss != "logistic":
        raise InputError(f"--loss {flags.loss} takes two classes. Pick them by --classes, or use --loss logistic.")
    return samples


def _problem(flags: CompareFlags, samples: files.Samples | None, nodes: int, seed: int) -> LinearModel:
    terms: dict[str, Any] = {"l1": flags.l1} | ({} if flags.l2 is None else {"l2": flags.l2})
    if samples is None:
        if flags.data == "mnist":
            return problems.mnist_logistic(nodes, flags.data_dir, **terms)
        return problems.synthetic_logistic(nodes, seed=seed, **terms)
    features, ones, classes = samples.features, np.ones((len(samples.targets), 1)), len(samples.classes)
    size = features.shape[1]
    memory.require(
        100 * nodes * size * max(1, classes - 1),
        f"A model of {size:,} features on {nodes} nodes",
        "Use fewer of either.",
    )
    if flags.standardize:
        from sklearn.preprocessing import scale

        features = scale(features, with_mean=not sparse.issparse(features))
    rows = sparse.hstack([features, ones], format="csr") if sparse.issparse(features) else np.c_[features, ones]
    return (problems.Softmax if classes > 2 else _LOSSES[flags.loss])(rows, samples.targets, nodes, **terms)
