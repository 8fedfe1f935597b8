"""Checkpoints with one file for each node, which survive ``kill -9`` and load on any number of processes.

A folder holds ``step-000000100/node-00003.pt`` and so on. A process touches its own nodes' files only,
so machines need not share a file system.
"""

import contextlib
import io
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from decentorch.errors import InputError, require_version, whole
from decentorch.optimizer import saved
from decentorch.optimizer.optimizer import DecentralizedOptimizer
from decentorch.tools.atomic import replacing

__all__ = ["load", "save"]

FORMAT_VERSION = 1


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
    folder, step, transport = Path(folder), optimizer.steps, optimizer._wire.transport
    _require_plain(extra)
    complete = _complete(folder, optimizer)
    _require_no_strangers(folder, optimizer)
    if complete and complete[0] > step:
        raise InputError(
            f"{folder} holds a checkpoint of step {complete[0]}, and this run is at step {step}. "
            "Resume from it with checkpoint.load, or save to another folder."
        )
    # What a killed run left half done must never be completed by this one.
    _remove(folder, optimizer, [each for each in _steps(folder) if each not in complete])
    transport.gather(None)
    state, nodes = optimizer.state_dict(), optimizer.nodes
    shared = {"format_version": FORMAT_VERSION, "extra": extra or {}, "held": [nodes.start, nodes.stop]}
    shared["random"] = {name: source.get_rng_state() for name, source in _random_sources(optimizer).items()}
    for node, model in zip(nodes, optimizer._models.nodes, strict=True):
        own = state | {"state": {f"node{node}": state["state"][f"node{node}"]}}
        with replacing(_path(folder, step, node)) as file:
            torch.save(shared | {"model": model.state_dict(), "optimizer": own}, file)
    transport.gather(None)
    _remove(folder, optimizer, [each for each in complete if each != step][keep - 1 :])


def load(folder: str | os.PathLike[str], optimizer: DecentralizedOptimizer) -> dict[str, Any] | None:
    """Resume from the newest step that all nodes completed. A collective.

    Returns:
        The ``extra`` that was saved, or None if the folder holds no checkpoint.
    """
    folder, nodes, transport = Path(folder), optimizer.nodes, optimizer._wire.transport
    damaged = []
    for step in _complete(folder, optimizer):
        files, problem = [], None
        for node in nodes:
            try:
                files.append(torch.load(_path(folder, step, node), "cpu", weights_only=True))
            except Exception as error:  # a damaged archive fails in many ways
                problem = f"{_path(folder, step, node)} cannot be read ({type(error).__name__})"
        if problem := next(filter(None, transport.gather(problem)), None):
            damaged.append((step, problem))
            continue
        require_version(files[0]["format_version"], FORMAT_VERSION, f"The checkpoint in {folder}")
        saved.require_same(optimizer._stepper, files[0]["optimizer"], f"The checkpoint in {folder}")
        if differing := files[0]["model"].keys() ^ optimizer._models.nodes[0].state_dict().keys():
            raise InputError(
                f"Of the checkpoint in {folder} and the model, only one has {min(differing)}. Build it as it was."
            )
        merged = {name: value for file in files for name, value in file["optimizer"]["state"].items()}
        optimizer.load_state_dict(files[0]["optimizer"] | {"state": merged})
        for model, file in zip(optimizer._models.nodes, files, strict=True):
            model.load_state_dict(file["model"])
        if files[0]["held"] == [nodes.start, nodes.stop]:  # else two processes could draw the same numbers
            for name, source in _random_sources(optimizer).items():
                if name in files[0]["random"]:
                    source.set_rng_state(files[0]["random"][name])
        for later, reason in damaged:
            warnings.warn(f"{reason}, so the run resumes from step {step}.", stacklevel=2)
            for node in nodes:
                _path(folder, later, node).replace(_path(folder, later, node).with_suffix(".damaged"))
        return files[0]["extra"]
    if damaged:
        raise InputError(
            f"{damaged[0][1]}, and there is no older checkpoint. Restore the file, or start anew elsewhere."
        )
    _require_no_strangers(folder, optimizer)
    return None


def _require_plain(extra: Any) -> None:
    torch.save(extra, file := io.BytesIO())
    file.seek(0)
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(file):
        raise InputError(f"extra holds {min(unsafe)}, which would not load. Give only tensors and plain values.")


def _require_no_strangers(folder: Path, optimizer: DecentralizedOptimizer) -> None:
    """Refuse a folder of another run, which would be overwritten, or taken for one without a complete step."""
    for path in sorted(folder.glob(f"step-*/{_path(folder, 0, optimizer.nodes.start).name}"))[-1:]:
        try:
            state = torch.load(path, "cpu", weights_only=True, mmap=True)["optimizer"]
        except Exception:  # damage is for load to report
            return
        saved.require_same(optimizer._stepper, state, f"The checkpoint in {folder}")


def _path(folder: Path, step: int, node: int) -> Path:
    return folder / f"step-{step:09d}" / f"node-{node:05d}.pt"


def _steps(folder: Path) -> list[int]:
    return [int(path.name[5:]) for path in folder.glob("step-*") if path.name[5:].isdigit()]


def _complete(folder: Path, optimizer: DecentralizedOptimizer) -> list[int]:
    """The steps that every node has a file for, newest first."""
    mine = {step for step in _steps(folder) if all(_path(folder, step, node).exists() for node in optimizer.nodes)}
    return sorted(mine.intersection(*optimizer._wire.transport.gather(mine)), reverse=True)


def _remove(folder: Path, optimizer: DecentralizedOptimizer, steps: list[int]) -> None:
    for step in steps:
        for node in optimizer.nodes:
            for path in _path(folder, step, node).parent.glob(f"{_path(folder, step, node).name}*"):
                path.unlink()
        with contextlib.suppress(OSError):  # another process's files are still there, or it came first
            _path(folder, step, 0).parent.rmdir()


def _random_sources(optimizer: DecentralizedOptimizer) -> dict[str, Any]:
    devices = {row[0].device.type for row in optimizer._models.parameters.values()} - {"cpu"}
    return {"cpu": torch} | {device: torch.get_device_module(device) for device in devices}
