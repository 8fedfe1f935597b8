"""The methods that ``decentorch train`` runs, with the settings that they get unless the user gives any."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import networkx as nx
import torch

from decentorch import presets
from decentorch.algorithms import Algorithm, PushPull, as_algorithm
from decentorch.algorithms.local_step import LocalStep
from decentorch.algorithms.row_only import RowOnly
from decentorch.cli import shared
from decentorch.cli.flags import TrainFlags
from decentorch.engine import check_momentum
from decentorch.errors import InputError, lookup, positive, whole
from decentorch.network import Network
from decentorch.prox import L1
from decentorch.studies.training import Method

_OPTIMIZERS = {"sgd": None, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}
_IN_A_PRESET = {
    *"algorithms step_first graph graph_layout largest_component directed weights link differences drop".split()
}
_IN_A_PRESET |= {"rounds", "delay", "message_loss", "activity", "l1"}
_SETTINGS = {  # the step size and momentum where the user gives none: mixing first, and stepping first
    "push_pull": ((0.1, 0.9), (0.1, 0.9)),
    "exact_diffusion": ((0.05, 0.9), (0.05, 0.9)),
    "dgd": ((0.1, 0.0), (0.2, 0.0)),
    "gp": ((0.1, 0.0), (0.2, 0.0)),
    "sgp": ((0.1, 0.0), (0.2, 0.0)),
    "extra": ((0.1, 0.0), (0.1, 0.0)),
    "nids": ((0.2, 0.0), (0.2, 0.0)),
    "admm": ((0.1, 0.0), (0.1, 0.0)),
    "proxskip": ((0.1, 0.0), (0.1, 0.0)),
    "qgm": ((0.1, 0.9), (0.1, 0.9)),
    "abm": ((0.02, 0.4), (0.1, 0.4)),
    "arnh": ((0.02, 0.2), (0.1, 0.2)),
    "hbnp_gt": ((0.05, 0.3), (0.2, 0.3)),
}
_OTHERS = ((0.02, 0.5), (0.1, 0.7))


def methods_of(flags: TrainFlags, given: set[str]) -> tuple[Network, list[Method]]:
    """The network, and a run for each method."""
    network, methods = _from_preset(flags.preset, flags, given) if flags.preset else _from_flags(flags)
    if flags.momentum and not any(method.algorithm.has_momentum for method in methods):
        check_momentum(methods[0].algorithm, flags.momentum, network.nodes)
    return network, methods


def orders(method: Method, flags: TrainFlags) -> Iterator[Method]:
    """The method, and the same stepping first if that is another one."""
    yield method
    if (first := method.algorithm.stepping_first()) != method.algorithm:
        lr, momentum = _settings(first, replace(flags, step_first=True), method.network)
        yield replace(method, algorithm=first, lr=lr, momentum=momentum)


def _from_flags(flags: TrainFlags) -> tuple[Network, list[Method]]:
    graph = shared.graph_of(flags, "exponential", 16)
    network = shared.network_of(flags, graph)
    methods = [_method(name, flags, graph, network) for name in shared.names_of(flags.algorithms or "push_pull")]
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
    if "+" in name:
        raise InputError(f"{name} names an estimate, which is for compare. Training samples batches, so leave it out.")
    algorithm, local = as_algorithm(name), lookup("optimizer", flags.optimizer, _OPTIMIZERS)
    if algorithm.gradients == "saga":
        raise InputError(f"{name} keeps a gradient for every sample, which suits linear models. Use s_addopt here.")
    if local:
        if not isinstance(algorithm, LocalStep):
            raise InputError(
                f"{name} has no local optimizer to replace by {flags.optimizer}. Use a method such as push_pull or dgd."
            )
        algorithm = type(algorithm)(optimizer=local)
    algorithm = _with_l1(shared.ordered(algorithm, flags), flags)
    network, note = shared.network_for(algorithm, flags, graph, network)
    algorithm.require(network)
    return Method(name, algorithm, network, *_settings(algorithm, flags, network), note)


def baseline(flags: TrainFlags) -> Method:
    """One node that has all the data."""
    algorithm, alone = _with_l1(PushPull(optimizer=_OPTIMIZERS[flags.optimizer]), flags), Network(nx.empty_graph(1))
    return Method("centralized", algorithm, alone, *_settings(algorithm, flags, alone))


def _with_l1(algorithm: Algorithm, flags: TrainFlags) -> Algorithm:
    return algorithm.proximal(L1(flags.l1)) if positive("--l1", flags.l1, or_zero=True) else algorithm


def _settings(algorithm: Algorithm, flags: TrainFlags, network: Network) -> tuple[float, float]:
    lr, momentum = _SETTINGS.get(algorithm.name, _OTHERS)[flags.step_first] if flags.optimizer == "sgd" else (3e-3, 0.0)
    if isinstance(algorithm, RowOnly):
        lr *= float(network.perron().min())  # they divide gradients by the Perron vector
    momentum = (momentum if flags.momentum is None else flags.momentum) if algorithm.has_momentum else 0.0
    check_momentum(algorithm, momentum, network.nodes)
    return lr if flags.lr is None else positive("--lr", flags.lr, or_zero=True), momentum
