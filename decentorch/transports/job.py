"""Find out how this process was started, and pick the transport that goes with it."""

import os

import torch
import torch.distributed as dist

from decentorch.errors import InputError
from decentorch.transports.base import Transport
from decentorch.transports.group import Processes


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
