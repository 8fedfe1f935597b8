"""What the integrations share: one node for each process, and that node's part of a trainer's checkpoint."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from decentorch import graphs
from decentorch.algorithms import Algorithm
from decentorch.errors import InputError, require_version
from decentorch.network import Graphs, Network
from decentorch.optimizer import consensus
from decentorch.optimizer.models import load_plain_state, plain_state
from decentorch.optimizer.optimizer import DecentralizedOptimizer
from decentorch.tools import extras
from decentorch.tools.atomic import replacing
from decentorch.tools.devices import on_cpu
from decentorch.transports.job import has_peers, processes, rank

FORMAT_VERSION = 1


def require(extra: str, *packages: str) -> None:
    """Name the extra that brings a missing package."""
    if reason := extras.missing(extra, *packages):
        raise ModuleNotFoundError(f"This integration {reason}")


@dataclass
class Gossiper:
    """A trainer's decentralized optimizers.

    Attributes:
        base: For each, the frozen parameters that are alike at all nodes, and so are the trainer's to save.
    """

    network: Network | Graphs | None
    algorithm: str | Algorithm
    timeout: float | None
    optimizers: list[DecentralizedOptimizer] = field(default_factory=list)
    base: list[set[str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if has_peers():
            raise InputError(
                "A trainer needs a process group with all ranks alive, which a job with peers has not. Start it "
                "with torchrun, or write the loop yourself."
            )

    @property
    def first(self) -> DecentralizedOptimizer:
        """The optimizer, where there is one."""
        if not self.optimizers:
            raise InputError("There is no decentralized optimizer yet. Ask for it once training has been set up.")
        return self.optimizers[0]

    def adopt(self, built: torch.optim.Optimizer, model: nn.Module | None) -> DecentralizedOptimizer:
        """Wrap an optimizer, and start all nodes from rank 0's weights as DDP does. A collective."""
        if not isinstance(built, DecentralizedOptimizer):
            network = graphs.exponential(processes()) if self.network is None else self.network
            optimizer = DecentralizedOptimizer.wrap(built, network, self.algorithm, model=model, timeout=self.timeout)
            optimizer.broadcast()
        elif self.network is not None or self.algorithm != "push_pull":
            raise InputError("The optimizer is already decentralized. Give the trainer no network or algorithm.")
        else:
            optimizer = built
        models, transport = optimizer._models, optimizer._wire.transport
        self.base.append(consensus.frozen_alike(models, transport))
        self.optimizers.append(optimizer)
        return optimizer

    def forget(self) -> None:
        """Make room for the optimizers of another run."""
        self.optimizers, self.base = [], []

    @torch.no_grad()
    def means(self) -> list[dict[str, Tensor]]:
        """For each optimizer, the mean of what differs between its nodes. A collective."""

        def mean(each: DecentralizedOptimizer) -> dict[str, Tensor]:
            transport = each._wire.transport
            return transport.together("a save", lambda: consensus.mean_state(each._models, transport, each._present()))

        return [mean(each) for each in self.optimizers]

    def set_to(self, means: Sequence[Mapping[str, Tensor]]) -> None:
        """Give the models those values."""
        for optimizer, mean in zip(self.optimizers, means, strict=True):
            for model in optimizer._models.nodes:
                load_plain_state(model, mean)

    @contextmanager
    def holding(self, means: Sequence[Mapping[str, Tensor]]) -> Iterator[None]:
        """The same for a while, so that the trainer saves the mean model and not node 0's."""
        pairs = zip(self.optimizers, means, strict=True)
        models = [(model, plain_state(model), mean) for each, mean in pairs for model in each._models.nodes]
        before = [(model, {name: own[name].clone() for name in mean}) for model, own, mean in models]
        self.set_to(means)
        try:
            yield
        finally:
            for model, own in before:
                load_plain_state(model, own)

    def own_state(self) -> dict[str, Any]:
        """What a trainer's checkpoint lacks of this process: its weights and its optimizers' states."""
        entries = []
        for optimizer, base in zip(self.optimizers, self.base, strict=True):
            state, shared = optimizer.state_dict(), base - optimizer._stepper.ever_trained
            models = (plain_state(model).items() for model in optimizer._models.nodes)
            weights = [{name: value for name, value in each if name not in shared} for each in models]
            entries.append({"models": weights, "optimizer": state})
        return on_cpu({"format_version": FORMAT_VERSION, "optimizers": entries})

    @contextmanager
    def restoring(self, own: dict[str, Any] | None) -> Iterator[None]:
        """While the trainer loads rank 0's state, give the optimizers this process's. Then restore its weights."""
        if own is None:  # each optimizer refuses the state that it is given, or warns
            yield
            return
        require_version(own["format_version"], FORMAT_VERSION, "This node's checkpoint")
        if len(entries := own["optimizers"]) != len(self.optimizers):
            raise InputError(
                f"The checkpoint holds {len(entries)} optimizers, and this run has {len(self.optimizers)}. "
                "Set them up as they were before you load it."
            )
        for optimizer, entry in zip(self.optimizers, entries, strict=True):  # a callback may have thawed layers
            trained = {each.partition(" trained in")[0] for each in entry["optimizer"]["decentorch"]["trained"]}
            for name in optimizer._models.names(each for group in optimizer.param_groups for each in group["params"]):
                for parameter in optimizer._models.parameters[name]:
                    parameter.requires_grad_(name in trained)
        hooks = [
            optimizer.register_load_state_dict_pre_hook(lambda *_, entry=entry: entry["optimizer"])
            for optimizer, entry in zip(self.optimizers, entries, strict=True)
        ]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()
        for optimizer, base, entry in zip(self.optimizers, self.base, entries, strict=True):
            for model, weights in zip(optimizer._models.nodes, entry["models"], strict=True):
                load_plain_state(model, weights)
                base -= weights.keys()

    def save_file(self, folder: str | os.PathLike[str]) -> None:
        """Put ``own_state`` beside a trainer's files."""
        with replacing(_path(folder)) as file:
            torch.save(self.own_state(), file)


def load_file(folder: str | os.PathLike[str]) -> dict[str, Any] | None:
    """What ``save_file`` wrote for this rank, if anything."""
    if not (path := _path(folder)).exists():
        return None
    try:
        return torch.load(path, "cpu", weights_only=True)
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path} cannot be read ({type(error).__name__}). Resume from an older checkpoint.") from error


def _path(folder: str | os.PathLike[str]) -> Path:
    return Path(folder, f"decentorch-rank-{rank():05d}.pt")
