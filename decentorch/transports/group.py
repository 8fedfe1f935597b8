"""The processes of one ``torch.distributed`` group, as ``torchrun`` starts them. One that fails stops all."""

import atexit
import os
import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from decentorch.errors import PeerError
from decentorch.transports.base import Pending, Remote

T = TypeVar("T")


class Processes(Remote):
    """Nodes dealt to the processes in rank order, which talk point to point.

    They use a process group of their own, so the user's collectives cannot get between their messages.
    """

    def __init__(self, held: int, device: torch.device, timeout: float) -> None:
        join(device)
        self.timeout, self.rank = timeout, dist.get_rank()
        self.group: Any = dist.new_group(timeout=timedelta(seconds=timeout))
        gloo = f"{device.type}:gloo" in dist.get_backend_config()
        self.device = torch.device("cpu") if gloo else device  # gloo sends from main memory only
        self.bounds = np.cumsum([0, *self.gather(held)])

    def gather(self, value: T) -> list[T]:
        values: list[Any] = [None] * dist.get_world_size()
        self._collective(dist.all_gather_object, values, value)
        return values

    def sum(self, tensor: Tensor) -> Tensor:
        total = tensor.to(self.device, copy=True)
        self._collective(dist.all_reduce, total)
        return total.to(tensor.device)

    def broadcast(self, value: Any, node: int) -> Any:
        box = [value]
        self._collective(dist.broadcast_object_list, box, int(np.searchsorted(self.bounds, node, "right")) - 1)
        return box[0]

    def post(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor], step: int) -> Pending:
        """Start the transfers with each peer.

        NCCL matches messages by order alone. Every process takes its peers in ascending rank and batches
        both directions, so all pairs meet in one global order and none can wait in a circle.
        """
        pending: Pending = []
        for peer in sorted({*outgoing, *incoming}):
            both = [(dist.isend, outgoing), (dist.irecv, incoming)]
            batch = [dist.P2POp(op, buffers[peer], peer, self.group) for op, buffers in both if peer in buffers]
            try:
                pending += [(peer, work) for work in dist.batch_isend_irecv(batch)]
            except RuntimeError as error:
                raise self._lost(peer, step, "is gone") from error
        return pending

    def wait(self, pending: Pending, step: int) -> None:
        """Finish the transfers."""
        for peer, work in pending:
            start = time.monotonic()
            try:
                work.wait(timedelta(seconds=self.timeout))
            except RuntimeError as error:
                late = time.monotonic() - start > 0.99 * self.timeout
                raise self._lost(peer, step, f"was silent for {self.timeout:g} s" if late else "is gone") from error

    def _lost(self, peer: int, step: int, what: str) -> PeerError:
        first, last = self.bounds[peer], self.bounds[peer + 1] - 1
        nodes = f"node {first}" if first == last else f"nodes {first} to {last}"
        return PeerError(
            f"Peer rank {peer} ({nodes}) {what} at step {step}, so rank {self.rank} cannot go on. See that "
            "process's log and restart from a checkpoint; if it is only slow, raise the optimizer's timeout."
        )

    def _collective(self, operation: Any, *arguments: Any) -> None:
        try:
            operation(*arguments, group=self.group)
        except RuntimeError as error:
            raise PeerError(
                f"A process died, or did not join a collective call within {self.timeout:g} s. Every process must "
                "build the optimizer and call average_model(), consensus_error(), leave() and checkpoints together."
            ) from error


def join(device: torch.device) -> None:
    """Start ``torch.distributed`` from torchrun's environment, unless the user already has."""
    if dist.is_initialized():
        return
    store, rank, size = next(dist.rendezvous("env://"))
    # torchrun's store outlives a restart, and with it the addresses of the dead workers.
    store = dist.PrefixStore(f"attempt{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    dist.init_process_group(dist.get_default_backend_for_device(device), store=store, rank=rank, world_size=size)


@atexit.register
def _let_gloo_finish() -> None:
    """A gloo thread that releases a tensor while Python shuts down aborts the process, so give it a moment."""
    if dist.is_available() and dist.is_initialized():
        time.sleep(0.2)
