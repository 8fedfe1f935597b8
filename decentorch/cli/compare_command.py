"""``decentorch compare``."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from decentorch import files, problems
from decentorch.cli import shared
from decentorch.cli.flags import CompareFlags
from decentorch.errors import InputError, lookup, whole
from decentorch.problems.linear import LinearModel
from decentorch.studies.comparing.central import Central, as_method
from decentorch.studies.comparing.comparison import DEFAULT, Entry, compare
from decentorch.studies.reporting.results import require_unused
from decentorch.tools import devices, memory
from decentorch.transports import processes

_LOSSES: dict[str, type[LinearModel]] = {
    "logistic": problems.Logistic,
    "hinge": problems.SmoothHinge,
    "squares": problems.LeastSquares,
}
_FILE_FLAGS = {"label", "loss", "standardize", "header", "decimal"}


def run(flags: CompareFlags, given: set[str]) -> None:
    """Build the problem and the network, compare, and print."""
    if processes() > 1:
        raise InputError("compare simulates all nodes in one process. Start it without launch or torchrun.")
    whole("--seed", flags.seed, 0)
    folder = Path(flags.out or shared.new_folder("compare"))
    require_unused(folder)
    methods = [
        shared.ordered(as_method(name), flags) for name in shared.names_of(flags.algorithms or ",".join(DEFAULT))
    ]
    shared.require_local_steps(methods, flags)
    if "batch_size" in given and all(method.gradients == "full" for method in methods):
        raise InputError("--batch-size is for methods that sample. Leave it out, or add one such as push_saga.")
    built_in = flags.data in ("synthetic", "mnist")
    if built_in and (stray := given & _FILE_FLAGS):
        raise InputError(f"--{min(stray)} is for a data file, and --data is {flags.data}. Leave it out.")
    if not built_in and not shared.is_file(flags.data):
        raise InputError(f"Unknown data {flags.data!r}. Choose synthetic or mnist, or give the path of a file.")
    samples = None if built_in else _read(flags)
    usual_nodes = min(16, len(samples.targets)) if samples else 30 if flags.data == "synthetic" else 16
    graph = shared.graph_of(flags, "exponential" if flags.data == "mnist" else "nearest-neighbour", usual_nodes)
    network = shared.network_of(flags, graph)
    entries = []
    for method in methods:
        own, note = (network, "") if isinstance(method, Central) else shared.network_for(method, flags, graph, network)
        if flags.algorithms is None and (reason := method.misfit(own, lossy=bool(flags.away))):
            print(f"Left out: {reason}", file=sys.stderr)
        else:
            entries.append(Entry(method, network=own, note=note))
    if devices.precise(device := shared.device_of(flags)) != device:
        raise InputError(f"--device {flags.device} has no float64, in which compare works. Leave it out.")
    if device != torch.get_default_device():
        torch.set_default_device(device)
    problem = _problem(flags, samples, network.nodes)
    name = {"synthetic": "Synthetic logistic regression", "mnist": "MNIST, 2 against 6"}.get(
        flags.data, Path(flags.data).name
    )
    print(title := f"{name}: {network}" + f", {network.link}" * bool(network.link), file=sys.stderr)
    large = problem.sizes.sum() * problem.start.shape[1] > 500_000
    try:
        runs = compare(
            problem,
            network,
            entries,
            steps=(500 if large else 5000) if flags.steps is None else flags.steps,
            tolerance=flags.tolerance,
            metric=flags.metric or (None if flags.data == "synthetic" or problem.optimum is None else "gap"),
            lr=flags.lr,
            momentum=flags.momentum,
            trials=flags.trials,
            batch=flags.batch_size,
            seed=flags.seed,
            absences=shared.absences_of(flags, network),
            out=folder,
            title=title,
            progress=True,
        )
    except KeyboardInterrupt:
        print(f"Stopped. The methods that had finished are in {folder}.", file=sys.stderr)
        raise
    shared.show(runs, folder)


def _read(flags: CompareFlags) -> files.Samples:
    classes = lookup("loss", flags.loss, _LOSSES).classifies
    options = {name: getattr(flags, name) for name in ("label", "encoding", "decimal", "header")}
    return files.read_samples(flags.data, classes=classes, **options)


def _problem(flags: CompareFlags, samples: files.Samples | None, nodes: int) -> LinearModel:
    l2: dict[str, Any] = {} if flags.l2 is None else {"l2": flags.l2}
    if samples is None:
        if flags.data == "mnist":
            return problems.mnist_logistic(nodes, flags.data_dir, **l2)
        return problems.synthetic_logistic(nodes, seed=flags.seed, **l2)
    features, ones = samples.features, np.ones((len(samples.targets), 1))
    count, size = features.shape
    memory.require(100 * nodes * size, f"A model of {size:,} features on {nodes} nodes", "Use fewer features or nodes.")
    if flags.standardize:
        from sklearn.preprocessing import scale

        features = scale(features, with_mean=not sparse.issparse(features))
    print(f"Read {count:,} samples with {size:,} features, and added a bias.", file=sys.stderr)
    rows = sparse.hstack([features, ones], format="csr") if sparse.issparse(features) else np.c_[features, ones]
    return _LOSSES[flags.loss](rows, samples.targets, nodes, **l2)
