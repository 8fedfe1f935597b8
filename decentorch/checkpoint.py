"""Checkpoints with one file for each node, which survive ``kill -9`` and load on any number of processes.

A folder holds ``step-000000100/node-00003.pt`` and so on. A process needs its own nodes' files only,
so machines need not share a file system.
"""

import io
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from decentorch.errors import InputError, require_version, whole
from decentorch.optimizer import saved
from decentorch.optimizer.models import load_plain_state, plain_state, uncompiled
from decentorch.optimizer.optimizer import DecentralizedOptimizer
from decentorch.optimizer.shelf import Shelf
from decentorch.tools import devices
from decentorch.tools.atomic import replacing

__all__ = ["load", "save"]

log = logging.getLogger("decentorch")

_KEPT = "It is kept. To go on from it, stop all processes and start them together."
FORMAT_VERSION = 2  # version 1 has no list of missing nodes


def save(
    folder: str | os.PathLike[str],
    optimizer: DecentralizedOptimizer,
    extra: dict[str, Any] | None = None,
    *,
    keep: int = 2,
) -> None:
    """Save the models, the optimizer and torch's random state. A collective.

    Args:
        folder: Made if it is missing.
        optimizer: It knows the models.
        extra: Tensors and plain values to get back from ``load``, such as the states of a loader or scheduler.
        keep: How many checkpoints to keep. Older ones go only once every node has written the new one.
    """
    whole("keep", keep)
    _require_plain(extra)
    optimizer._wire.transport.together("checkpoint.save()", lambda: _save(Path(folder), optimizer, extra or {}, keep))


def load(folder: str | os.PathLike[str], optimizer: DecentralizedOptimizer) -> dict[str, Any] | None:
    """Resume from the newest step that all nodes completed. A collective.

    A node that was lost at that step starts from another's model. A process that has joined a running job
    loads nothing, since it has newer weights.

    Returns:
        The ``extra`` that was saved, or None if nothing was loaded.
    """
    return optimizer._wire.transport.together("checkpoint.load()", lambda: _load(Path(folder), optimizer))


def _save(folder: Path, optimizer: DecentralizedOptimizer, extra: dict[str, Any], keep: int) -> None:
    step, transport, shelf = optimizer.steps, optimizer._wire.transport, Shelf(folder, optimizer.nodes)
    if transport.rejoined:  # the others are not saving this step
        return
    _require_no_strangers(shelf, optimizer)
    written = optimizer._stepper.checkpoints
    if transport.survives:  # what this very process saved on the losing side of a partition
        shelf.remove([each for saved_in, each in written if saved_in == folder and each > step])
    complete = _complete(shelf, optimizer)
    if later := [each for each in complete if each > step]:
        problem = f"{folder} holds a checkpoint of step {later[0]}, and this run is at step {step}."
        if not (transport.survives and any(transport.gather(bool(shelf.missing(later[0]))))):
            raise InputError(f"{problem} Resume from it with checkpoint.load, or save to another folder.")
        log.warning(f"{problem} {_KEPT}")
    # What a killed run left half done must never be completed by this one.
    shelf.remove([each for each in shelf.steps() if each >= step and each not in complete])
    transport.gather(None)
    state, nodes = optimizer.state_dict(), optimizer.nodes
    shared = {"format_version": FORMAT_VERSION, "extra": extra, "held": [nodes.start, nodes.stop]}
    shared["missing"] = sorted(_not_taking_part(optimizer))
    shared["random"] = {name: devices.random_state(device) for name, device in optimizer._models.generators().items()}
    for node, model in zip(nodes, optimizer._models.nodes, strict=True):
        own = state | {"state": {f"node{node}": state["state"][f"node{node}"]}}
        with replacing(shelf.path(step, node)) as file:
            torch.save(shared | {"model": plain_state(model), "optimizer": own}, file)
    transport.gather(None)
    kept = [step, *(each for each in complete if each < step)][:keep]
    shelf.remove([each for each in shelf.steps() if each < step and each not in kept])
    written.add((folder, step))


def _load(folder: Path, optimizer: DecentralizedOptimizer) -> dict[str, Any] | None:
    transport, shelf = optimizer._wire.transport, Shelf(folder, optimizer.nodes)
    if transport.rejoined:
        if (newest := max(shelf.steps(), default=0)) > optimizer.steps:
            log.warning(f"{folder} holds step {newest}, but the running job is at step {optimizer.steps}. {_KEPT}")
        return None
    damaged = []
    for step in _complete(shelf, optimizer):
        files, problem = _read(shelf, step)
        if problem := next(filter(None, transport.gather(problem)), None):
            damaged.append((step, problem))
            continue
        extra = _restore(files, optimizer, f"checkpoint in {folder}")
        for later, reason in damaged:
            warnings.warn(f"{reason}, so the run resumes from step {step}.", stacklevel=2)
            for path in shelf.own(later).values():
                path.replace(path.with_suffix(".damaged"))
        return extra
    if damaged:
        raise InputError(
            f"{damaged[0][1]}, and there is no older checkpoint. Restore the file, or start anew elsewhere."
        )
    _require_no_strangers(shelf, optimizer)
    return None


def _read(shelf: Shelf, step: int) -> tuple[dict[int, Any], str | None]:
    """The local nodes' files, or what is wrong with one."""
    files = {}
    for node, path in shelf.usable(step).items():
        try:
            files[node] = torch.load(path, "cpu", weights_only=True)
        except Exception as error:  # a damaged archive fails in many ways
            return {}, f"{path} cannot be read ({type(error).__name__})"
    return files, None


def _restore(files: dict[int, Any], optimizer: DecentralizedOptimizer, what: str) -> dict[str, Any]:
    nodes, transport = optimizer.nodes, optimizer._wire.transport
    for file in files.values():
        require_version(file["format_version"], FORMAT_VERSION, f"The {what}")
    found = transport.gather((list(files), any(file.get("missing") for file in files.values()), nodes.start))
    whole_job = not any(missing for _, missing, _ in found)
    _, holder = min((min(held), first) for held, _, first in found if held)
    spare = None if whole_job else transport.broadcast(files[min(files)] if holder == nodes.start else None, holder)
    own: list[Any] = [files.get(node, spare) for node in nodes]

    state = own[0]["optimizer"]
    saved.require_same(optimizer._stepper, state, f"The {what}")
    if differing := {*map(uncompiled, own[0]["model"])} ^ plain_state(optimizer._models.nodes[0]).keys():
        raise InputError(f"Of the {what} and the model, only one has {min(differing)}. Build it as it was.")
    merged = {
        f"node{node}": each
        for node, file in zip(nodes, own, strict=True)
        for each in file["optimizer"]["state"].values()
    }
    about = state["decentorch"] | ({} if whole_job else {"restart_due": True})
    optimizer.load_state_dict(state | {"state": merged, "decentorch": about})
    optimizer._stepper.borrowed = None  # the processes have agreed above
    for model, file in zip(optimizer._models.nodes, own, strict=True):
        load_plain_state(model, file["model"])
    if own[0]["held"] == [nodes.start, nodes.stop]:  # else two processes could draw the same numbers
        for name, device in optimizer._models.generators().items():
            if name in own[0]["random"]:
                devices.set_random_state(device, own[0]["random"][name])
    return own[0]["extra"]


def _require_plain(extra: Any) -> None:
    torch.save(extra, file := io.BytesIO())
    file.seek(0)
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(file):
        raise InputError(f"extra holds {min(unsafe)}, which would not load. Give only tensors and plain values.")


def _require_no_strangers(shelf: Shelf, optimizer: DecentralizedOptimizer) -> None:
    """Refuse a folder of another run, which would be overwritten, or taken for one without a complete step."""
    if state := shelf.newest().get("optimizer"):
        saved.require_same(optimizer._stepper, state, f"The checkpoint in {shelf.folder}")


def _not_taking_part(optimizer: DecentralizedOptimizer) -> frozenset[int]:
    transport = optimizer._wire.transport
    return transport.excused | (optimizer.absent if transport.survives else frozenset())


def _complete(shelf: Shelf, optimizer: DecentralizedOptimizer) -> list[int]:
    """The steps with a file for every node that was there then and is here now, newest first."""
    found = optimizer._wire.transport.gather({step: [*shelf.own(step), *shelf.missing(step)] for step in shelf.steps()})
    needed = set(range(optimizer.network.nodes)) - _not_taking_part(optimizer)
    steps = sorted({step for each in found for step in each}, reverse=True)
    return [step for step in steps if needed <= {node for each in found for node in each.get(step, [])}]
