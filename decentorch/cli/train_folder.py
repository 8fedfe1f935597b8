"""Where ``decentorch train`` works, and the flags that it stores there in order to resume."""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from decentorch.cli import output, shared
from decentorch.cli.flags import TrainFlags
from decentorch.errors import InputError, require_version
from decentorch.studies.reporting.results import FORMAT_VERSION, require_unused, write_json
from decentorch.transports import processes
from decentorch.transports.peers.addresses import addresses

_FREE = {"resume", "out", "data_dir", "checkpoint_every", "timeout", "device", "bridge"}  # may differ when resuming


def store(folder: Path, flags: TrainFlags, tuned: dict[str, Any]) -> None:
    """Write the flags, and what ``--tune`` has found so far."""
    content = {"format_version": FORMAT_VERSION, "flags": _fixed(flags)}
    write_json(folder / "settings.json", content | ({"tuned": tuned} if tuned else {}))


def _fixed(flags: TrainFlags) -> dict[str, Any]:
    """The flags that decide the result, as they are stored."""
    lists = {"away": flags.away or [], "algorithms": ",".join(shared.names_of(flags.algorithms or "push_pull"))}
    return {name: value for name, value in asdict(flags).items() if name not in _FREE} | lists


def settle(flags: TrainFlags, given: set[str]) -> tuple[Path, dict[str, Any] | None]:
    """The folder and, if a run in it is to be resumed, what was stored."""
    resume = flags.resume or int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)) > 0
    if flags.out is None and not resume and (job := os.environ.get("DECENTORCH_JOB")):
        flags = replace(flags, out=Path("runs", f"train-{job}"))
    if flags.out is None and processes() > 1:
        raise InputError("A restarted process has to find its checkpoints. Name a folder with --out.")
    if flags.out is None and resume:
        if not (found := sorted(Path("runs").glob("train-*/settings.json"))):
            raise InputError("There is no run under runs/ to resume. Name its folder with --out.")
        flags = replace(flags, out=found[-1].parent)
    folder = Path(flags.out or output.new_folder("train"))
    if not (path := folder / "settings.json").exists():
        require_unused(folder, apart_from="settings.json")  # which another peer may have written just now
        if resume:
            output.say(f"{folder} holds no run to resume, so a new one starts there.")
        return folder, None
    if not resume and not addresses(None):  # a peer cannot know whether it is the first, or was restarted
        raise InputError(f"{folder} already holds a run. Add --resume to go on with it, or name another folder.")
    try:
        stored = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or start anew in another folder.") from error
    require_version(stored["format_version"], FORMAT_VERSION, str(path))
    stored["flags"] = _fixed(TrainFlags(**stored["flags"]))
    for name, value in _fixed(flags).items():
        if name in given and stored["flags"][name] != value:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"The run in {folder} has {flag} {stored['flags'][name]}, and cannot go on with {value}. "
                f"Leave {flag} out, or start anew in another folder."
            )
    return folder, stored
