"""What the transports between processes share: collectives that allow for a process with fewer steps to take.

A collective begins with a roll call. While a process waits in it, it takes part in any step that the others
still take, with a gradient of zero. If they then make another collective call than its own, it stands by.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from decentorch.errors import InputError
from decentorch.transports.base import Pending, Transport, Worker

T = TypeVar("T")
log = logging.getLogger("decentorch")

FOREVER = timedelta(days=30)  # for a gloo operation that something else puts an end to


class Call(NamedTuple):
    """A process's answer to a roll call."""

    worked: int  # its steps, up to the last one that had a gradient
    name: str
    steps: int


class Remote(Transport, ABC):
    """A transport with other processes in it, which also carries the packets of an exchange."""

    device: torch.device  # where a packet has to lie
    worker: Worker
    _worked, _collective, _told, _advice = 0, "", False, ""
    _bystanders: frozenset[int] = frozenset()

    def __reduce__(self) -> Any:
        raise InputError("An optimizer that spans processes cannot be copied or pickled. Save its state_dict().")

    @abstractmethod
    def post(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor], step: int) -> Pending:
        """Start to send a packet to each of some ranks, and to receive one from each of some."""

    @abstractmethod
    def wait(self, pending: Pending, step: int) -> None:
        """Finish the transfers."""

    @property
    def excused(self) -> frozenset[int]:
        return frozenset(node for rank in self._bystanders for node in self.nodes_of(rank))

    def together(self, name: str, action: Callable[[], T]) -> T:
        if self._collective:
            return action()
        self._collective = name
        try:
            return self._attend(name, action)
        finally:
            self._collective, self._bystanders = "", frozenset()

    def gather(self, value: T) -> list[T]:
        self._announce("gather")
        return [each for rank, each in self._gather(value).items() if rank not in self._bystanders]

    def sum(self, tensor: Tensor) -> Tensor:
        self._announce("sum", tensor.shape, tensor.dtype)
        return self._sum(tensor.to(self.device, copy=True)).to(tensor.device)

    def broadcast(self, value: Any, node: int) -> Any:
        self._announce("broadcast", source := self.rank_of(node))
        return self._broadcast(value, source)

    def _attend(self, name: str, action: Callable[[], T]) -> T:
        while True:
            calls = self._roll_call(Call(self._worked, name, self._steps))
            while self._steps < max(call.steps for call in calls.values()):
                self._idle_step()
            chosen = self._choose(calls)
            if name == chosen:
                break
            self._stand_by()
        self._bystanders = frozenset(rank for rank, call in calls.items() if call.name != chosen)
        result = action()
        self._announce("done")
        return result

    def _choose(self, calls: Mapping[int, Call]) -> str:
        """The collective to carry out now: that of the process which has trained longest."""
        return max(calls.values()).name

    def _announce(self, *operation: Any) -> None:
        """Tell those who stand by what comes next."""
        if self._bystanders:
            self._gather(operation)

    def _stand_by(self) -> None:
        """Go through another collective's operations without adding anything."""
        while True:
            match next(filter(None, self._gather(None).values())):
                case ("gather",):
                    self._gather(None)
                case ("sum", shape, dtype):
                    self._sum(torch.zeros(shape, dtype=dtype, device=self.device))
                case ("broadcast", source):
                    self._broadcast(None, source)
                case _:
                    return

    def _idle_step(self) -> None:
        if not self._told:
            self._told = True
            log.warning(
                f"Rank {self.rank} is at {self._collective} after {self._steps} steps, while others go on training. "
                "Until they get there, it takes part in their steps with a gradient of zero." + self._advice
            )
        self._begin_idle_step()
        self.worker.idle_step()

    @property
    @abstractmethod
    def _steps(self) -> int:
        """How many steps this process has taken part in."""

    @abstractmethod
    def _begin_idle_step(self) -> None:
        """As ``begin_step``, for a step without a gradient."""

    @abstractmethod
    def _roll_call(self, call: Call) -> dict[int, Call]:
        """Every rank's call, once all have made one. Meanwhile, take an idle step whenever another rank is ahead."""

    @abstractmethod
    def _gather(self, value: Any) -> dict[int, Any]:
        """Each rank's value, in the order of the ranks."""

    @abstractmethod
    def _sum(self, tensor: Tensor) -> Tensor:
        """The sum, in place."""

    @abstractmethod
    def _broadcast(self, value: Any, source: int) -> Any:
        """One rank's value."""


def sever(group: Any, peer: int) -> None:
    """Close a gloo group's connections, which ends all waiting on them. Only a timeout makes gloo do that."""
    with suppress(RuntimeError):
        group.recv([torch.zeros(1, device="cpu")], peer, 2**20).wait(timedelta(milliseconds=1))
