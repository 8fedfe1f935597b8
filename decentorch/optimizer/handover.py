"""What a process that joins a running job takes from a neighbour. The method's own state starts afresh anyway."""

import logging
import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from decentorch.optimizer.bucket import Bucket
from decentorch.optimizer.models import Models

log = logging.getLogger("decentorch")


def give(models: Models, buckets: Iterable[Bucket], groups: list[dict[str, Any]]) -> dict[str, Any]:
    """The first node's parameters, buffers and local optimizer, and the step sizes."""
    return {
        "model": {name: each for name, each in models.nodes[0].state_dict().items() if isinstance(each, Tensor)},
        "local": {tuple(each.names): each.engine.local.node_states()[0] for each in buckets if each.engine.local},
        "lrs": [float(group["lr"]) for group in groups],
        "scheduled": any("initial_lr" in group for group in groups),
    }


def take(state: dict[str, Any], models: Models, buckets: Iterable[Bucket], groups: list[dict[str, Any]]) -> list[float]:
    """Give it to every local node, and return the step sizes.

    They are not set where a scheduler is at work: one that multiplies would apply its factors a second time.
    """
    for model in models.nodes:
        model.load_state_dict(model.state_dict() | state["model"])
    for bucket in buckets:
        if bucket.engine.local and (local := state["local"].get(tuple(bucket.names))) is not None:
            bucket.engine.local.load_node_states([local] * len(models), bucket.x)
            bucket.settings = {}
    if not state["scheduled"] and len(groups) == len(state["lrs"]):
        for group, lr in zip(groups, state["lrs"], strict=True):
            group["lr"] = lr
    return state["lrs"] if state["scheduled"] else []


def check_lrs(groups: list[dict[str, Any]], theirs: list[float], step: int) -> None:
    """Say so if this process's scheduler has not followed the jump."""
    for group, lr in zip(groups, theirs, strict=False):
        if not math.isclose(group["lr"], lr, rel_tol=0.05, abs_tol=0.01 * group.get("initial_lr", 0)):
            log.warning(
                f"This process goes on at step {step} with lr={group['lr']:.3g}, where the job had {lr:.3g}. Save and "
                "load the scheduler's state with each checkpoint, and before each step let it catch up: "
                "while scheduler.last_epoch < optimizer.steps: scheduler.step()"
            )
            return
