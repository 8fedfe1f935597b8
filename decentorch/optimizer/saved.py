"""The format of an optimizer's ``state_dict``.

Nodes have keys of their own, so that the states of several processes merge without a clash, and load on any
other split. torch's own loader is not used, because it would cast float64 weights to the parameters' type.
"""

import copy
from typing import Any

import torch

from decentorch.errors import InputError, first_difference, require_version
from decentorch.optimizer import groups
from decentorch.optimizer.stepper import Stepper, identity

FORMAT_VERSION = 1


@torch.no_grad()
def pack(stepper: Stepper) -> dict[str, Any]:
    """The state as tensors and plain containers."""
    lost = _has_lost_nodes(stepper)  # they may be back when the job resumes
    by_group = {f"group{index}": bucket.node_states() for index, bucket in stepper.buckets.items()}
    return {
        "state": {
            f"node{node}": {group: rows[row] for group, rows in by_group.items()}
            for row, node in enumerate(stepper.wire.transport.nodes)
        },
        "param_groups": [
            groups.current(group) | {"params": stepper.models.names(group["params"])} for group in stepper.groups
        ],
        "decentorch": {
            "format_version": FORMAT_VERSION,
            **_identity(stepper),
            "trained": stepper.contents(),
            "step": stepper.wire.step,
            "bytes_sent": stepper.wire.bytes_sent,
            "absent": [] if lost else sorted(stepper.wire.absent),
            "restart_due": stepper.restart_due or lost,
        },
    }


@torch.no_grad()
def unpack(stepper: Stepper, state: dict[str, Any]) -> None:
    """Check a state against the optimizer, and only then load it."""
    _check(stepper, state)
    about, wire = state["decentorch"], stepper.wire
    stepper.restart()
    stepper.transport.unsettle()
    stepper.restart_due, wire.bytes_sent = about["restart_due"] or _has_lost_nodes(stepper), about["bytes_sent"]
    if not stepper.transport.survives:
        wire.set_absent(frozenset(about["absent"]))
    wire.seek(about["step"])
    for index, bucket in stepper.buckets.items():
        bucket.load_node_states(
            [state["state"][f"node{node}"][f"group{index}"] for node in stepper.wire.transport.nodes]
        )
    for group, stored in zip(stepper.groups, copy.deepcopy(state["param_groups"]), strict=True):
        stored["params"] = group["params"]
        group.clear()
        group.update(stored)
    if stepper.transport.survives and all("initial_lr" in group for group in stepper.groups):
        stepper.expected_lrs = [group["lr"] for group in stepper.groups]


def require_same(stepper: Stepper, state: dict[str, Any], what: str, **more: Any) -> None:
    """Refuse a state of another method, graph, link or model. ``more`` are further pairs that have to match."""
    about = state["decentorch"]
    require_version(about["format_version"], FORMAT_VERSION, what)
    for name, pair in ({name: (about[name], ours) for name, ours in _identity(stepper).items()} | more).items():
        if pair[0] != pair[1]:
            theirs, ours = first_difference(*pair)
            raise InputError(
                f"{what} was saved with another {name.replace('_', ' ')}: it has {theirs}, and this optimizer has "
                f"{ours}. Build the optimizer as it was, or start a new run."
            )


def _check(stepper: Stepper, state: dict[str, Any]) -> None:
    if "decentorch" not in state:
        raise InputError("This state is not a DecentralizedOptimizer's. Load it into the optimizer that saved it.")
    require_same(
        stepper,
        state,
        "The state",
        number_of_parameter_groups=(len(state["param_groups"]), len(stepper.groups)),
        choice_of_frozen_parameters_or_groups=(state["decentorch"].get("trained"), stepper.contents()),
    )
    if stepper.transport.survives and state["decentorch"]["absent"]:
        raise InputError(
            f"The state was saved while nodes {state['decentorch']['absent']} had left, and peers cannot keep a node "
            "out. Load it in one process or under torchrun, call rejoin(), and save it again."
        )
    if not stepper.schedule and any(group.get("momentum_scheduled") for group in state["param_groups"]):
        raise InputError("The state was saved with a momentum schedule. Give the optimizer that function again.")
    for node in stepper.wire.transport.nodes:
        if f"node{node}" not in state["state"]:
            raise InputError(
                f"The state lacks node {node}; it has {', '.join(state['state'])}. Load each process's own "
                "state, or use decentorch.checkpoint, which works on any number of processes."
            )


def _has_lost_nodes(stepper: Stepper) -> bool:
    return stepper.transport.survives and bool(stepper.wire.absent)


def _identity(stepper: Stepper) -> dict[str, Any]:
    return identity(stepper.models, stepper.algorithm, stepper.wire.network)
