"""The entrants of the race, as one process sees them. All train the 784-128-10 MLP with momentum 0.9 and a cosine."""

import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook

import decentorch as dt
from benchmarks.diloco import BEST, SYNC_EVERY, Outer

HOSTS = 4
Trainer = tuple[nn.Module, torch.optim.Optimizer]  # the module to call, and what to step
_ports = itertools.count(29_600)  # every process takes them in the same order


class Rival(NamedTuple):
    """How many steps an entrant takes, and how it sets itself up around a model."""

    steps: int
    build: Callable[[nn.Module], AbstractContextManager[Trainer]]


@contextmanager
def alone(model: nn.Module) -> Iterator[Trainer]:
    """No communication: what the computing alone takes."""
    yield model, torch.optim.SGD(model.parameters(), 0.05, 0.9)


@contextmanager
def ddp(model: nn.Module, rank: int = 0) -> Iterator[Trainer]:
    """DDP, with PowerSGD of this rank from its earliest possible step if one is given."""
    wrapped = nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=True)
    if rank:
        state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=rank, start_powerSGD_iter=2)
        wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    yield wrapped, torch.optim.SGD(model.parameters(), 0.1, 0.9)


@contextmanager
def preset(model: nn.Module, peers: list[str] | None = None) -> Iterator[Trainer]:
    """The one line."""
    optimizer = dt.DecentralizedOptimizer(model, **dt.presets.slow_network(HOSTS), lr=0.05, momentum=0.9, peers=peers)
    yield model, optimizer
    optimizer.close()


@contextmanager
def plain_diloco(model: nn.Module) -> Iterator[Trainer]:
    """DiLoCo as a plain loop around one all-reduce."""

    def mean(values: torch.Tensor) -> torch.Tensor:
        dist.all_reduce(values)
        return values / HOSTS

    inner, outer = (
        BEST[HOSTS].inner(model.parameters()),
        Outer(list(model.parameters()), BEST[HOSTS], SYNC_EVERY[HOSTS], mean),
    )
    inner.register_step_post_hook(lambda *_: outer.after_step())
    yield model, inner


@contextmanager
def torchft_diloco(model: nn.Module) -> Iterator[Trainer]:
    """torchft's DiLoCo, with its coordinator on the first host."""
    import torchft
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    hosts, rank, port, store_port = _hosts(), dist.get_rank(), next(_ports), next(_ports)
    lighthouse = LighthouseServer(f"{hosts[0]}:{port}", min_replicas=HOSTS) if rank == 0 else None
    store = dist.TCPStore(hosts[rank], store_port, is_master=True, wait_for_workers=False)
    dist.barrier()
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(timedelta(seconds=60)),
        load_state_dict=model.load_state_dict,
        state_dict=model.state_dict,
        min_replica_size=HOSTS,
        use_async_quorum=False,
        rank=0,
        world_size=1,
        store_addr=hosts[rank],
        store_port=store.port,
        lighthouse_addr=f"http://{hosts[0]}:{port}",
        replica_id=f"host{rank}",
        hostname=hosts[rank],
        init_sync=False,  # all start from the same seed
    )
    inner, outer = BEST[HOSTS].inner(model.parameters()), BEST[HOSTS].outer(model.parameters())
    with DiLoCo(manager, [model], inner, outer, SYNC_EVERY[HOSTS], pin_memory=False):
        yield model, inner
    dist.barrier()
    manager.shutdown()
    if lighthouse:
        lighthouse.shutdown()


def _hosts() -> list[str]:
    return os.environ["RACE_HOSTS"].split()


def rivals(with_torchft: bool) -> dict[str, Rival]:
    """The entrants by name."""
    peers: Any = [f"{host}:29400" for host in _hosts()]
    return {
        "DDP": Rival(300, ddp),
        "DDP with PowerSGD": Rival(300, partial(ddp, rank=2)),
        "slow_network": Rival(600, preset),
        "slow_network, peers": Rival(600, partial(preset, peers=peers)),
        "no communication": Rival(600, alone),
        "DiLoCo": Rival(600, torchft_diloco if with_torchft else plain_diloco),
    }
