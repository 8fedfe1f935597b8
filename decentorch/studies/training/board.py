"""A training run in TensorBoard, written by whichever process leads."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset

from decentorch.data import draw_labels
from decentorch.network import Network
from decentorch.studies.reporting import report
from decentorch.studies.reporting.logger import Logger, pixels
from decentorch.studies.reporting.results import Run


class Board:
    """A process that takes over writes the run anew from the rows, so that no step is missing or shows twice."""

    def __init__(self, folder: Path, label: str, network: Network, shards: Sequence[Dataset[Any]]) -> None:
        self._folder, self._label, self._network, self._shards = folder, label, network, shards
        self._logger: Logger | None = None
        self._steps: list[float] = []  # those that are written

    def show(self, rows: list[dict[str, float]], leads: bool) -> None:
        """Bring the run up to date, if it is this process's to write."""
        steps = [row["step"] for row in rows]
        if not leads or steps[: len(self._steps)] != self._steps:
            self.close()
        if not leads:
            return
        if not self._logger:
            shutil.rmtree(self._folder / "tensorboard" / report.folder_name(self._label), ignore_errors=True)
            figures = {"graph": pixels(self._network.draw()), "labels": pixels(draw_labels(self._shards))}
            self._logger = report.open_log(self._folder, self._label, figures)
        for row in rows[len(self._steps) :]:
            report.log_row(self._logger, row)
        self._steps = steps

    def finish(self, run: Run, leads: bool) -> None:
        """Add the settings."""
        self.show(run.rows, leads)
        if self._logger:
            report.log_settings(self._logger, run)

    def close(self) -> None:
        """Write out what is pending."""
        if self._logger:
            self._logger.close()
        self._logger, self._steps = None, []
