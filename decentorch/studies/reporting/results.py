"""What a study leaves in its folder: ``summary.json``, with a line for each run, and ``rows.csv``."""

import csv
import io
import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from decentorch.errors import InputError, require_version
from decentorch.tools.atomic import replacing
from decentorch.tools.text import cell

FORMAT_VERSION = 1


@dataclass
class Run:
    """One method's result.

    Attributes:
        algorithm: Its label.
        status: ``"converged"``, ``"unfinished"`` (the budget ran out), ``"finished"`` (training) or ``"diverged"``.
        rows: The metrics at each recorded step. ``run["gap"]`` is the last value of one.
        settings: The ``lr``, the ``momentum`` and the method's own options.
        seconds, tuning_seconds: The time spent stepping, and tuning.
        note: Anything that sets this run apart from the others.
        all_reduce_bytes: For a training run, what all-reduce would have sent in as many steps.
        spread: If this is the median run of several seeds, each seed's ``status``, ``steps`` and last values.
    """

    algorithm: str
    status: str
    rows: list[dict[str, float]] = field(repr=False)
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    tuning_seconds: float = 0.0
    note: str = ""
    all_reduce_bytes: int = field(default=0, repr=False)
    spread: dict[str, list[Any]] | None = field(default=None, repr=False)

    def __getitem__(self, metric: str) -> float:
        return self.rows[-1][metric]

    @property
    def steps(self) -> int:
        """The steps to the tolerance if it converged, and otherwise all that it took."""
        return int(self["step"])

    def summary(self) -> dict[str, Any]:
        """Its object in ``summary.json``. A value that is not finite becomes null."""
        last = {
            name: value if math.isfinite(value) else None for name, value in self.rows[-1].items() if name != "step"
        }
        own = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in ("rows", "spread")}
        own |= {"spread": self.spread} if self.spread else {}
        return own | {"steps": self.steps} | last | {"format_version": FORMAT_VERSION}


def require_unused(folder: Path, apart_from: str = "") -> None:
    """Refuse a folder that already holds results."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    seeds = [path.name for path in folder.glob("seed-[0-9]*")]
    for name in (
        "summary.json",
        "rows.csv",
        "figure.png",
        "settings.json",
        "tensorboard",
        "checkpoints",
        "models",
        *seeds,
    ):
        if name != apart_from and (folder / name).exists():
            raise InputError(
                f"{folder} already holds results ({name}), which are never overwritten. Name another folder."
            )


def claim(folder: str | os.PathLike[str]) -> Path:
    """Make a folder for new results."""
    require_unused(folder := Path(folder))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Name another folder.") from error
    return folder


def write_json(path: Path, content: Any) -> None:
    """Write a JSON file atomically."""
    with replacing(path) as file:
        file.write(json.dumps(content, indent=2, allow_nan=False).encode() + b"\n")


def save_results(folder: Path, runs: Sequence[Run]) -> None:
    """Write the rows, then the summary, so that every run in the summary has its rows."""
    text = io.StringIO()
    columns = dict.fromkeys(["algorithm", *(name for run in runs for row in run.rows for name in row)])
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows({"algorithm": cell(run.algorithm), **row} for run in runs for row in run.rows)
    with replacing(folder / "rows.csv") as file:
        file.write(text.getvalue().encode())
    write_json(folder / "summary.json", [run.summary() for run in runs])


def load_results(folder: str | os.PathLike[str]) -> list[Run]:
    """Read back what ``compare`` or ``train`` wrote."""
    try:
        summary = json.loads(Path(folder, "summary.json").read_bytes())
        table = list(csv.DictReader(io.StringIO(Path(folder, "rows.csv").read_bytes().decode())))
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} holds no readable results ({error}). Name a folder that a study wrote.") from error
    runs = []
    for entry in summary:
        require_version(entry["format_version"], FORMAT_VERSION, f"The summary in {folder}")
        label = entry["algorithm"]
        spelling = cell(label) if any(row["algorithm"] == cell(label) for row in table) else label  # as 0.1.0 wrote it
        rows = [
            {
                name: int(text) if text.isdigit() else float(text)
                for name, text in row.items()
                if text and name != "algorithm"
            }
            for row in table
            if row["algorithm"] == spelling
        ]
        runs.append(Run(rows=rows, **{each.name: entry[each.name] for each in fields(Run) if each.name in entry}))
    return runs
