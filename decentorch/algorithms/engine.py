"""Run a method on a tensor. The optimizer, the simulator and the tuner all go through this class."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from decentorch.algorithms.base import Algorithm, Setting, Step, nesterov_schedule
from decentorch.algorithms.local import LocalStep
from decentorch.algorithms.settings import numbers
from decentorch.algorithms.torch_local import TorchOptimizers
from decentorch.errors import HazardWarning, InputError, whole
from decentorch.gossip import Gossip
from decentorch.network import Network
from decentorch.wire import Wire

Momentum: TypeAlias = Setting | Callable[[int], Setting]


def check_momentum(algorithm: Algorithm, momentum: Any, nodes: int) -> float | list[float]:
    """Refuse a momentum that is out of range, or that the method would ignore. A schedule is tried at 0."""
    value = numbers("momentum", momentum(0) if callable(momentum) else momentum, nodes, below=1)
    if not algorithm.has_momentum and (callable(momentum) or np.any(value)):
        raise InputError(
            f"momentum={getattr(momentum, '__name__', momentum)} was given to {algorithm}, which has none. "
            "Leave it at 0, or choose a method with momentum, such as abn, frozen or push_pull with SGD."
        )
    return value


def warn_of_hazards(algorithm: Algorithm, network: Network, momentum: Any) -> bool:
    """Warn of a set-up that is known to fail, and return whether there was cause."""
    value = 0.999 if momentum is nesterov_schedule else momentum(0) if callable(momentum) else momentum
    messages = list(algorithm.hazards(network, float(np.max(numbers("momentum", value)))))
    for message in messages:
        warnings.warn(message, HazardWarning, stacklevel=3)
    return bool(messages)


def check_absence(algorithm: Algorithm, network: Network, absent: frozenset[int]) -> None:
    """Refuse a departure that the method cannot survive, and warn of one that cuts the graph."""
    if not absent:
        return
    if max(absent) >= network.nodes:
        raise InputError(f"There is no node {max(absent)} to leave. Count from 0 to {network.nodes - 1}.")
    if len(absent) == network.nodes:
        raise InputError(f"With nodes {sorted(absent)} away, no node would be left. Keep at least one.")
    algorithm.require(network, lossy=True)
    if reason := network.cut_without(absent):
        warnings.warn(
            f"Without nodes {[network.labels[node] for node in sorted(absent)]} the graph is not strongly "
            f"connected; {reason}. The rest will not reach a common optimum until a node rejoins.",
            HazardWarning,
            stacklevel=4,
        )


def check_absences(algorithm: Algorithm, network: Network, plan: Mapping[int, Collection[int]], steps: int) -> None:
    """Check ahead of a run which nodes are to be away from which step on."""
    for step, nodes in plan.items():
        if whole("the step of an absence", step, 0) >= steps:
            raise InputError(f"Nodes come or go at step {step}, but the run has {steps} steps. Make it longer.")
        if not isinstance(nodes, Collection):
            raise InputError(
                f"absences has {nodes!r} at step {step}. Give a list of the nodes that are away from then on."
            )
        check_absence(algorithm, network, frozenset(whole("node", node, 0) for node in nodes))


class Engine:
    """A method's state for the rows of ``x``, which it updates in place.

    ``shapes`` says how a row splits into parameters, for local optimizers that care.
    """

    def __init__(self, algorithm: Algorithm, x: Tensor, wire: Wire, shapes: Sequence[torch.Size] = ()) -> None:
        self.algorithm, self.x, self.wire = algorithm, x, wire
        local = None
        if isinstance(algorithm, LocalStep) and algorithm.optimizer:
            local = TorchOptimizers(algorithm.optimizer, algorithm.local_options, x, shapes or [x.shape[1:]])
        self.context = Step(x, wire, local)
        self.restart()

    def restart(self) -> None:
        """Start the recurrence afresh from the current x. A torch optimizer keeps its own state."""
        self.state = self.algorithm.init(self.x, self.wire)
        nodes = self.wire.transport.nodes
        self._absent = [node - nodes.start for node in sorted(self.wire.absent) if node in nodes]
        for part in self.state if isinstance(self.state, tuple) else [None]:
            if not (hasattr(part, "node_states") or (isinstance(part, Tensor) and part.shape[:1] == (len(nodes),))):
                raise InputError(
                    f"{self.algorithm.name}.init returned {self.state!r}, which cannot be saved node by node. "
                    "Return a tuple of gossip modules and of tensors that have one row for each row of x."
                )

    def configure(self, lr: Setting, momentum: Setting, group: Mapping[str, Any] | None = None) -> None:
        """Set α and β of all nodes, and any further settings of a local optimizer."""
        self.context.set(lr, momentum)
        if self.context.local:
            nodes, n = self.wire.transport.nodes, self.wire.network.nodes
            lrs, momenta = (np.broadcast_to(np.ravel(each), n)[nodes].tolist() for each in (lr, momentum))
            assert isinstance(self.algorithm, LocalStep)
            self.context.local.configure(group or self.algorithm.defaults, lrs, momenta)

    def send_early(self) -> None:
        """Start the transfers that do not wait for the gradient."""
        if not self.wire.absent:  # a step first blanks the rows of absent nodes
            self.algorithm.send_early(self.x, self.state)

    def sent_early(self) -> bool:
        """Whether any such transfer is under way."""
        return any(isinstance(part, Gossip) and part.started for part in self.state)

    def cancel_early(self) -> None:
        """Let those transfers end, and discard them."""
        for part in self.state:
            if isinstance(part, Gossip):
                part.cancel()

    def step(self, g: Tensor) -> None:
        """One step. The caller then advances the wire, which several engines may share."""
        resting = self.x[self._absent] if self._absent else None
        if resting is not None:
            g[self._absent] = self.x[self._absent] = 0  # a weight of zero would not stop a NaN
        result = self.algorithm.update(self.x, g, self.state, self.context)
        if result is not None and result is not self.x:
            raise InputError(
                f"{self.algorithm.name}.update returned a {type(result).__name__}, which would be thrown away. "
                "Change x and the state in place, as in x.copy_(new), and return nothing."
            )
        if resting is not None:
            self.x[self._absent] = resting

    def node_states(self) -> list[list[Any]]:
        """A copy of each local node's state, as tensors and plain containers."""
        parts = [
            [row.clone() for row in part] if isinstance(part, Tensor) else part.node_states() for part in self._parts()
        ]
        return [[part[row] for part in parts] for row in range(len(self.x))]

    def load_node_states(self, states: list[list[Any]]) -> None:
        """Restore what ``node_states`` returned."""
        self.restart()
        for part, rows in zip(self._parts(), zip(*states, strict=True), strict=True):
            if isinstance(part, Tensor):
                part.copy_(torch.stack(rows))
            else:
                part.load_node_states(list(rows), self.x)

    def _parts(self) -> list[Any]:
        return [*self.state, self.context.local] if self.context.local else list(self.state)
