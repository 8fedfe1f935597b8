"""``decentorch train``."""

import json
import os
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import networkx as nx
import torch

from decentorch import data, presets
from decentorch.algorithms import Algorithm, PushPull, as_algorithm
from decentorch.algorithms.local_step import LocalStep
from decentorch.algorithms.row_only import RowOnly
from decentorch.cli import shared
from decentorch.cli.flags import TrainFlags
from decentorch.engine import check_absences, check_momentum
from decentorch.errors import InputError, lookup, positive, require_version, whole
from decentorch.network import Network
from decentorch.studies.reporting.results import FORMAT_VERSION, require_unused, write_json
from decentorch.studies.training import Job, Method, classifiers, train
from decentorch.transports import Transport, connect, local_nodes, processes
from decentorch.transports.job import has_peers, rank
from decentorch.transports.peers.addresses import addresses

_OPTIMIZERS = {"sgd": None, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}
_FREE = {"resume", "out", "data_dir", "checkpoint_every", "timeout", "device", "bridge"}  # may differ when resuming
_IN_A_PRESET = {*"algorithms step_first graph graph_layout directed weights link differences drop".split()}
_SETTINGS = {  # the step size and momentum where the user gives none: mixing first, and stepping first
    "push_pull": ((0.1, 0.9), (0.1, 0.9)),
    "exact_diffusion": ((0.05, 0.9), (0.05, 0.9)),
    "dgd": ((0.1, 0.0), (0.2, 0.0)),
    "gp": ((0.1, 0.0), (0.2, 0.0)),
    "sgp": ((0.1, 0.0), (0.2, 0.0)),
    "extra": ((0.1, 0.0), (0.1, 0.0)),
    "nids": ((0.2, 0.0), (0.2, 0.0)),
    "abm": ((0.02, 0.4), (0.1, 0.4)),
    "arnh": ((0.02, 0.2), (0.1, 0.2)),
    "hbnp_gt": ((0.05, 0.3), (0.2, 0.3)),
}
_OTHERS = ((0.02, 0.5), (0.1, 0.7))


def run(flags: TrainFlags, given: set[str]) -> None:
    """Settle the folder and the settings, build the study, train, and print."""
    device, timeout = shared.device_of(flags), None if flags.timeout is None else positive("--timeout", flags.timeout)
    everyone = Transport(1) if has_peers() else connect(1, processes(), device, timeout)  # peers decide on their own
    try:
        settled = _settle(flags, given) if everyone.rank == 0 else None
    except InputError as error:
        settled = error  # type: ignore[assignment]
    if isinstance(outcome := everyone.broadcast(settled, 0), InputError):
        raise outcome
    folder, stored = outcome
    flags = replace(flags, **stored or {})

    network, methods = _from_preset(flags.preset, flags, given) if flags.preset else _from_flags(flags)
    absences = shared.absences_of(flags, network)
    local_nodes(network.nodes)
    if absences and has_peers():
        raise InputError("--away is for a simulation or torchrun. With peers, stop a process to take its nodes out.")
    if "bridge" in given and not has_peers():
        raise InputError("--bridge and --no-bridge are for a job with peers. Leave it out, or use decentorch launch.")
    if flags.momentum and not any(method.algorithm.has_momentum for method in methods):
        check_momentum(methods[0].algorithm, flags.momentum, network.nodes)
    if "alpha" in given and flags.partition != "dirichlet":
        raise InputError(f"--alpha is for --partition dirichlet, not for {flags.partition}. Leave it out.")
    decay = positive("--weight-decay", flags.weight_decay, or_zero=True)
    model = lookup("model", flags.model, classifiers.MODELS)
    cosine = lookup("schedule", flags.schedule, {"cosine": True, "constant": False})
    seed, epochs = whole("--seed", flags.seed, 0), whole("--epochs", flags.epochs)
    every = None if flags.checkpoint_every is None else whole("--checkpoint-every", flags.checkpoint_every)
    real = lookup("data", flags.data, {"mnist": True, "synthetic": False})
    training, test = classifiers.standard_mnist(flags.data_dir) if real else classifiers.synthetic_images(seed)
    shards = data.partition(training, network.nodes, flags.partition, alpha=flags.alpha, seed=seed)
    steps = epochs * len(data.Loader(shards, flags.batch_size))
    for method in methods:
        check_absences(method.algorithm, method.network, absences, steps)

    title = f"{flags.model} on {'MNIST' if real else 'synthetic images'}, {flags.partition}: {network}"
    if rank() == 0:
        print(title, file=sys.stderr)
    if everyone.rank == 0 and stored is None:
        write_json(folder / "settings.json", {"format_version": FORMAT_VERSION, "flags": _fixed(flags)})
    job = Job(
        model=model,
        train=training,
        test=test,
        shards=shards,
        epochs=epochs,
        batch_size=flags.batch_size,
        weight_decay=decay,
        cosine=cosine,
        absences=absences,
        checkpoint_every=every,
        seed=seed,
        device=device,
        timeout=timeout,
        bridge=flags.bridge,
        folder=folder,
        everyone=everyone,
    )
    try:
        runs = train(job, methods, _baseline(flags) if flags.centralized else None, title)
    except KeyboardInterrupt:
        if rank() == 0:
            print(f"Stopped. To go on: decentorch train --resume --out {folder}", file=sys.stderr)
        raise
    if runs:
        shared.show(runs, folder)
        print(f"The mean model of each method is a plain state_dict in {folder / 'models'}.")


def _fixed(flags: TrainFlags) -> dict[str, Any]:
    """The flags that decide the result, as they are stored."""
    return {name: value for name, value in asdict(flags).items() if name not in _FREE} | {"away": flags.away or []}


def _settle(flags: TrainFlags, given: set[str]) -> tuple[Path, dict[str, Any] | None]:
    """The folder and, if a run in it is to be resumed, that run's flags."""
    resume = flags.resume or int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)) > 0
    if flags.out is None and not resume and (job := os.environ.get("DECENTORCH_JOB")):
        flags = replace(flags, out=Path("runs", f"train-{job}"))
    if flags.out is None and processes() > 1:
        raise InputError("A restarted process has to find its checkpoints. Name a folder with --out.")
    if flags.out is None and resume:
        if not (found := sorted(Path("runs").glob("train-*/settings.json"))):
            raise InputError("There is no run under runs/ to resume. Name its folder with --out.")
        flags = replace(flags, out=found[-1].parent)
    folder = Path(flags.out or shared.new_folder("train"))
    if not (path := folder / "settings.json").exists():
        require_unused(folder, apart_from="settings.json")  # which another peer may have written just now
        if resume:
            print(f"{folder} holds no run to resume, so a new one starts there.", file=sys.stderr)
        return folder, None
    if not resume and not addresses(None):  # a peer cannot know whether it is the first, or was restarted
        raise InputError(f"{folder} already holds a run. Add --resume to go on with it, or name another folder.")
    try:
        stored = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or start anew in another folder.") from error
    require_version(stored["format_version"], FORMAT_VERSION, str(path))
    for name, value in _fixed(flags).items():
        if name in given and stored["flags"].get(name, value) != value:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"The run in {folder} has {flag} {stored['flags'][name]}, and cannot go on with {value}. "
                f"Leave {flag} out, or start anew in another folder."
            )
    return folder, stored["flags"]


def _from_flags(flags: TrainFlags) -> tuple[Network, list[Method]]:
    graph = shared.graph_of(flags, "exponential", 16)
    network = shared.network_of(flags, graph)
    methods = [_method(name, flags, graph, network) for name in dict.fromkeys(shared.names_of(flags.algorithms))]
    shared.require_local_steps((method.algorithm for method in methods), flags)
    return network, methods


def _from_preset(name: str, flags: TrainFlags, given: set[str]) -> tuple[Network, list[Method]]:
    build = lookup("preset", name.replace("_", "-"), {"slow-network": presets.slow_network})
    if stray := given & _IN_A_PRESET:
        raise InputError(
            f"--preset {name} chooses the network and the method. Leave --{min(stray).replace('_', '-')} out."
        )
    options = {"local_steps": flags.local_steps} if flags.local_steps else {}
    nodes = whole("--nodes", 16 if flags.nodes is None else flags.nodes)
    preset = build(nodes, optimizer=lookup("optimizer", flags.optimizer, _OPTIMIZERS), **options)
    algorithm, network = preset["algorithm"], preset["network"]
    return network, [Method(algorithm.name, algorithm, network, *_settings(algorithm, flags, network))]


def _method(name: str, flags: TrainFlags, graph: Any, network: Network) -> Method:
    algorithm, local = as_algorithm(name), lookup("optimizer", flags.optimizer, _OPTIMIZERS)
    if algorithm.gradients == "saga":
        raise InputError(f"{name} keeps a gradient for every sample, which suits linear models. Use s_addopt here.")
    if local:
        if not isinstance(algorithm, LocalStep):
            raise InputError(
                f"{name} has no local optimizer to replace by {flags.optimizer}. Use a method such as push_pull or dgd."
            )
        algorithm = type(algorithm)(optimizer=local)
    algorithm = shared.ordered(algorithm, flags)
    network, note = shared.network_for(algorithm, flags, graph, network)
    algorithm.require(network)
    return Method(name, algorithm, network, *_settings(algorithm, flags, network), note)


def _baseline(flags: TrainFlags) -> Method:
    algorithm, alone = PushPull(optimizer=_OPTIMIZERS[flags.optimizer]), Network(nx.empty_graph(1))
    return Method("centralized", algorithm, alone, *_settings(algorithm, flags, alone))


def _settings(algorithm: Algorithm, flags: TrainFlags, network: Network) -> tuple[float, float]:
    lr, momentum = _SETTINGS.get(algorithm.name, _OTHERS)[flags.step_first] if flags.optimizer == "sgd" else (3e-3, 0.0)
    if isinstance(algorithm, RowOnly):
        lr *= float(network.perron().min())  # they divide gradients by the Perron vector
    momentum = (momentum if flags.momentum is None else flags.momentum) if algorithm.has_momentum else 0.0
    check_momentum(algorithm, momentum, network.nodes)
    return lr if flags.lr is None else positive("--lr", flags.lr, or_zero=True), momentum
