"""Where the nodes live: all in this process, or spread over the processes of ``torch.distributed``."""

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

from decentorch.errors import InputError, PeerError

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


class Processes(Transport):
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

    def __reduce__(self) -> Any:
        raise InputError("An optimizer that spans processes cannot be copied or pickled. Save its state_dict().")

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


def connect(held: int, nodes: int, device: torch.device, timeout: float) -> Transport:
    """The transport for a process with ``held`` of the nodes. One that holds them all simulates on its own."""
    return Transport(held) if held == nodes or processes() == 1 else Processes(held, device, timeout)


def processes() -> int:
    """How many processes the job has, whether or not they have met yet."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1


def local_nodes(nodes: int) -> range:
    """This process's even share of the nodes: all of them, unless it runs under ``torchrun``."""
    size = processes()
    if nodes < size:
        raise InputError(f"{nodes} nodes cannot occupy {size} processes. Use at least one node a process.")
    rank = 0 if size == 1 else dist.get_rank() if dist.is_initialized() else int(os.environ["RANK"])
    return range(rank * nodes // size, (rank + 1) * nodes // size)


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


def first_difference(ours: Any, theirs: Any) -> tuple[Any, Any]:
    """The values themselves or, if both are lists, their first entries that differ."""
    if isinstance(ours, list) and isinstance(theirs, list):
        pairs = zip([*ours, "nothing more"], [*theirs, "nothing more"], strict=False)
        return next(pair for pair in pairs if pair[0] != pair[1])
    return ours, theirs
