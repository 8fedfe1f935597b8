"""What every transport offers. The base class is itself the simplest one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from decentorch.errors import InputError, first_difference

T = TypeVar("T")
Pending = list[tuple[int, Any]]  # a peer's rank, and the handle of a transfer with it

TIMEOUT = 300.0


class Transport:
    """All nodes in one process. Every method here is a collective once there are several."""

    def __init__(self, nodes: int) -> None:
        self.rank = 0
        self.bounds = np.array([0, nodes])  # process r holds the nodes from bounds[r] up to bounds[r + 1]

    @property
    def nodes(self) -> range:
        """The nodes that this process holds."""
        return range(self.bounds[self.rank], self.bounds[self.rank + 1])

    def gather(self, value: T) -> list[T]:
        """Each process's value."""
        return [value]

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over the processes."""
        return tensor

    def broadcast(self, value: Any, node: int) -> Any:
        """The value of the process that holds ``node``."""
        return value

    def require(self, nodes: int) -> None:
        """Refuse a number of models that is not the network's number of nodes."""
        if self.bounds[-1] != nodes:
            held = np.diff(self.bounds).tolist()
            given = (
                f"the processes hold {' + '.join(map(str, held))} models"
                if len(held) > 1
                else f"{held[0]} models were given"
            )
            raise InputError(f"The network has {nodes} nodes, but {given}. Give one model for each node.")

    def agree(self, facts: Mapping[str, Any]) -> None:
        """Raise on every process unless all give the same facts."""
        first, *others = self.gather(dict(facts))
        for rank, theirs in enumerate(others, 1):
            for name in first | theirs:
                if first.get(name) != theirs.get(name):
                    ours, other = first_difference(first.get(name), theirs.get(name))
                    raise InputError(
                        f"The processes disagree on the {name}: rank 0 has {ours}, and rank {rank} has {other}. "
                        f"Give every process the same {name}."
                    )


class Remote(Transport, ABC):
    """A transport with other processes in it, which also carries the packets of an exchange."""

    device: torch.device  # where a packet has to lie

    def __reduce__(self) -> Any:
        raise InputError("An optimizer that spans processes cannot be copied or pickled. Save its state_dict().")

    @abstractmethod
    def post(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor], step: int) -> Pending:
        """Start to send a packet to each of some ranks, and to receive one from each of some."""

    @abstractmethod
    def wait(self, pending: Pending, step: int) -> None:
        """Finish the transfers."""
