"""TensorBoard runs under the tags that every study shares, so that their curves overlay."""

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from decentorch.errors import InputError
from decentorch.optimizer.optimizer import DecentralizedOptimizer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ERRORS = ("residual", "gap", "stationarity", "consensus_error")
FLOOR = 1e-18  # what an error of zero is drawn as, since a log axis cannot show it
_AXES = (("versus_kilobytes", "bytes_sent", 1000), ("versus_gradients", "gradient_evaluations", 1))


def pixels(figure: "Figure") -> np.ndarray:
    """Render a figure once, for use in several runs."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def leads(optimizer: DecentralizedOptimizer) -> bool:
    """Whether this is the process that reports: the first one that is in the job."""
    lost = optimizer.absent if optimizer._wire.transport.survives else frozenset()
    return lost >= set(range(optimizer.nodes.start))


class Logger:
    """Write one TensorBoard run. Give each run its own folder.

    With an optimizer, each ``log`` adds its ``consensus_error`` and ``bytes_sent``, and the graph is drawn.
    Across processes every one calls ``log``, and the one with node 0 writes; with peers, the first that is left.
    """

    def __init__(self, folder: str | os.PathLike[str], optimizer: DecentralizedOptimizer | None = None) -> None:
        self._folder, self._optimizer = os.fspath(folder), optimizer
        self._writer: Any = None
        self._follow_lead()

    def _follow_lead(self) -> None:
        """Open a new file when it falls to this process to write, since TensorBoard follows only the newest."""
        from torch.utils.tensorboard import SummaryWriter

        if self._optimizer and not leads(self._optimizer):
            self.close()
            self._writer = None
        elif not self._writer:
            self._writer = SummaryWriter(self._folder, flush_secs=5 if self._optimizer else 120)
            if self._optimizer:
                self.figure("graph", self._optimizer.network.draw())

    def log(self, step: int | None = None, **scalars: Any) -> None:
        """Record values such as ``loss``, ``accuracy`` and ``worst_accuracy``, at the optimizer's step by default."""
        if self._optimizer:
            step, spread = self._optimizer.steps if step is None else step, self._optimizer.consensus_error()
            if self._optimizer._wire.transport.rejoined:  # the job has logged this step without it
                return
            scalars = {"consensus_error": spread, "bytes_sent": self._optimizer.bytes_sent} | scalars
            self._follow_lead()
        if step is None:
            raise InputError("log() got no step, and has no optimizer to ask. Call log(step, loss=…).")
        if not (self._writer and self._writer.file_writer):
            return
        from tensorboard.compat.proto.summary_pb2 import Summary

        here, goals = Summary(), {}  # one event for all tags, since each event is slow to write
        for tag, given in scalars.items():
            value = given.item() if hasattr(given, "item") else float(given)
            if abs(value) < 3e38:  # TensorBoard stores float32, and NaN would spoil its axes
                value = max(value, FLOOR) if tag in ERRORS else value
                here.value.add(tag=tag, simple_value=value)
                if tag in ERRORS:  # readable as it opens, without switching to a log axis
                    here.value.add(tag=f"log10/{tag}", simple_value=math.log10(value))
                if tag in ("residual", "gap", "worst_accuracy"):
                    goals[tag] = value
        self._writer.file_writer.add_summary(here, step)
        for prefix, counter, unit in _AXES if goals else ():
            if scalars.get(counter):
                values = [Summary.Value(tag=f"{prefix}/{tag}", simple_value=value) for tag, value in goals.items()]
                self._writer.file_writer.add_summary(Summary(value=values), int(scalars[counter]) // unit)

    def figure(self, tag: str, figure: "Figure | np.ndarray") -> None:
        """Record a matplotlib figure, or its pixels."""
        if self._writer:
            self._writer.add_image(
                tag, figure if isinstance(figure, np.ndarray) else pixels(figure), 0, dataformats="HWC"
            )

    def hparams(self, settings: Mapping[str, Any], metrics: list[str]) -> None:
        """Record the run's settings, and name the tags that the HParams tab shows beside them."""
        from torch.utils.tensorboard.summary import hparams

        if self._writer and self._writer.file_writer:
            plain = {name: value if isinstance(value, int | float) else str(value) for name, value in settings.items()}
            for summary in hparams(plain, dict.fromkeys(metrics)):  # add_hparams would open a second run
                self._writer.file_writer.add_summary(summary)

    def close(self) -> None:
        """Write out what is pending."""
        if self._writer:
            self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
