"""The format of an optimizer's ``state_dict``.

Nodes have keys of their own, so that the states of several processes merge without a clash, and load on any
other split. torch's own loader is not used, because it would cast float64 weights to the parameters' type.
"""

import copy
from typing import TYPE_CHECKING, Any

import torch

from decentorch.errors import InputError, require_version
from decentorch.optim import groups
from decentorch.transport import first_difference

if TYPE_CHECKING:
    from decentorch.optim.optimizer import DecentralizedOptimizer

FORMAT_VERSION = 1


def contents(optimizer: "DecentralizedOptimizer", *, with_types: bool = False) -> list[str]:
    """Which parameter is trained in which group."""
    return [
        f"{name} trained in group {index}" + (f" in {bucket.x.dtype}" if with_types else "")
        for index, bucket in optimizer._buckets.items()
        for name in bucket.names
    ]


@torch.no_grad()
def pack(optimizer: "DecentralizedOptimizer") -> dict[str, Any]:
    """The state as tensors and plain containers."""
    optimizer._refresh()
    by_group = {f"group{index}": bucket.node_states() for index, bucket in optimizer._buckets.items()}
    return {
        "state": {
            f"node{node}": {group: rows[row] for group, rows in by_group.items()}
            for row, node in enumerate(optimizer.nodes)
        },
        "param_groups": [
            groups.current(group) | {"params": optimizer._models.names(group["params"])}
            for group in optimizer.param_groups
        ],
        "decentorch": {
            "format_version": FORMAT_VERSION,
            **optimizer._identity(),
            "trained": contents(optimizer),
            "step": optimizer.steps,
            "bytes_sent": optimizer.bytes_sent,
            "absent": sorted(optimizer._wire.absent),
            "restart_due": optimizer._restart_due,
        },
    }


@torch.no_grad()
def unpack(optimizer: "DecentralizedOptimizer", state: dict[str, Any]) -> None:
    """Check a state against the optimizer, and only then load it."""
    optimizer._refresh()
    _check(optimizer, state)
    about, wire = state["decentorch"], optimizer._wire
    optimizer._restart()
    optimizer._restart_due, wire.bytes_sent = about["restart_due"], about["bytes_sent"]
    wire.absent = frozenset(about["absent"])
    wire.seek(about["step"])
    for index, bucket in optimizer._buckets.items():
        bucket.load_node_states([state["state"][f"node{node}"][f"group{index}"] for node in optimizer.nodes])
    for group, stored in zip(optimizer.param_groups, copy.deepcopy(state["param_groups"]), strict=True):
        stored["params"] = group["params"]
        group.clear()
        group.update(stored)


def require_same(optimizer: "DecentralizedOptimizer", state: dict[str, Any], what: str, **more: Any) -> None:
    """Refuse a state of another method, graph, link or model. ``more`` are further pairs that have to match."""
    about = state["decentorch"]
    require_version(about["format_version"], FORMAT_VERSION, what)
    for name, pair in ({name: (about[name], ours) for name, ours in optimizer._identity().items()} | more).items():
        if pair[0] != pair[1]:
            theirs, ours = first_difference(*pair)
            raise InputError(
                f"{what} was saved with another {name.replace('_', ' ')}: it has {theirs}, and this optimizer has "
                f"{ours}. Build the optimizer as it was, or start a new run."
            )


def _check(optimizer: "DecentralizedOptimizer", state: dict[str, Any]) -> None:
    if "decentorch" not in state:
        raise InputError("This state is not a DecentralizedOptimizer's. Load it into the optimizer that saved it.")
    require_same(
        optimizer,
        state,
        "The state",
        number_of_parameter_groups=(len(state["param_groups"]), len(optimizer.param_groups)),
        choice_of_frozen_parameters_or_groups=(state["decentorch"].get("trained"), contents(optimizer)),
    )
    if not optimizer._schedule and any(group.get("momentum_scheduled") for group in state["param_groups"]):
        raise InputError("The state was saved with a momentum schedule. Give the optimizer that function again.")
    for node in optimizer.nodes:
        if f"node{node}" not in state["state"]:
            raise InputError(
                f"The state lacks node {node}; it has {', '.join(state['state'])}. Load each process's own "
                "state, or use decentorch.checkpoint, which works on any number of processes."
            )
