"""Train a classifier with several methods, in a way that can be resumed."""

import math
import sys
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from rich.progress import Progress
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import Subset, TensorDataset

from decentorch import checkpoint
from decentorch.algorithms import Algorithm
from decentorch.data import Loader
from decentorch.errors import NonFiniteGradient
from decentorch.network import Network
from decentorch.optimizer.optimizer import DecentralizedOptimizer
from decentorch.replicas.replicas import Replicas
from decentorch.studies.reporting import plots, report
from decentorch.studies.reporting.logger import leads
from decentorch.studies.reporting.results import Run, load_results, save_results
from decentorch.studies.training.board import Board
from decentorch.studies.training.scores import sample, score
from decentorch.tools.atomic import replacing
from decentorch.transports import Transport, local_nodes
from decentorch.transports.job import rank, skip_turn
from decentorch.transports.peers.membership import JobOver

PANELS = [("epoch", "loss"), ("epoch", "worst_accuracy"), ("bytes_sent", "worst_accuracy")]


@dataclass(frozen=True)
class Method:
    """One run of a training study."""

    label: str
    algorithm: Algorithm
    network: Network
    lr: float
    momentum: float
    note: str = ""


@dataclass(frozen=True)
class Job:
    """What all runs of a training study share. ``everyone`` joins the processes of ``torchrun``."""

    model: Callable[[], nn.Module]
    train: TensorDataset
    test: TensorDataset
    shards: Sequence[Subset[Any]]
    epochs: int
    batch_size: int
    weight_decay: float
    cosine: bool
    absences: Mapping[int, Collection[int]]
    checkpoint_every: int | None
    seed: int
    device: torch.device
    timeout: float | None
    folder: Path
    everyone: Transport
    bridge: bool = True

    def pooled(self) -> "Job":
        """The same study at one node that has all the data, and all nodes' batches as one."""
        everything, batch = Subset(self.train, range(len(self.train))), self.batch_size * len(self.shards)
        return replace(self, shards=[everything], batch_size=batch, everyone=Transport(1), absences={})

    def share(self, step: int, steps: int) -> float:
        """How much of the first step size is left."""
        return (1 + math.cos(math.pi * step / steps)) / 2 if self.cosine else 1


def train(job: Job, methods: Sequence[Method], baseline: Method | None, title: str) -> list[Run]:
    """Run each method that the folder does not hold yet, from its newest checkpoint.

    The runs are returned to the one process that is to report them. Every peer stores them, since any may die.
    """
    stores, reports = job.everyone.rank == 0, rank() == 0
    done = load_results(job.folder) if stores and (job.folder / "summary.json").exists() else []
    runs: list[Run] = job.everyone.broadcast(done, 0)
    for method in methods:
        if method.label in [run.algorithm for run in runs]:
            skip_turn()
            continue
        try:
            training = _Training(job, method, local_nodes(method.network.nodes))
            runs.append(training.run())
        except JobOver:  # the other peers have finished this method
            reports = False
            continue
        reports = leads(training.optimizer)
        if stores:
            _store(job.folder, runs)
    if baseline and reports and baseline.label not in [run.algorithm for run in runs]:  # last, so that nobody waits
        runs.append(_Training(job.pooled(), baseline, range(1)).run())
    if reports:
        _store(job.folder, runs)
        plots.curves(runs, PANELS, title).savefig(job.folder / "figure.png", dpi=120)
    return runs if reports else []


def _store(folder: Path, runs: list[Run]) -> None:
    """Save the runs, together with any that another peer has put in the folder while this one was away."""
    stored = load_results(folder) if (folder / "summary.json").exists() else []
    runs[:] = ({run.algorithm: run for run in stored} | {run.algorithm: run for run in runs}).values()
    save_results(folder, runs)


class _Training:
    def __init__(self, job: Job, method: Method, nodes: range) -> None:
        self.job, self.method = job, method
        torch.manual_seed(job.seed)  # every process builds the same start
        self.models = Replicas(job.model().to(job.device), len(nodes))
        self.loader = Loader(job.shards, job.batch_size, seed=job.seed, nodes=nodes)
        self.steps, self.name = job.epochs * len(self.loader), report.folder_name(method.label)
        self.rows: list[dict[str, float]] = []
        self.board = Board(job.folder, method.label, method.network, job.shards)
        self.seconds, self.broken = 0.0, False
        self.samples = sample(job.train, 10_000), sample(job.test, 1000)  # for every score but the last
        self.optimizer = DecentralizedOptimizer(
            self.models,
            method.network,
            method.algorithm,
            lr=method.lr,
            momentum=method.momentum,
            weight_decay=job.weight_decay,
            timeout=job.timeout,
            bridge=job.bridge,
        )
        self.transport = self.optimizer._wire.transport

    def run(self) -> Run:
        job, method = self.job, self.method
        if extra := checkpoint.load(job.folder / "checkpoints" / self.name, self.optimizer):
            self.rows, self.seconds = extra["rows"], extra["seconds"]
            self.loader.load_state_dict(extra["loader"])
        try:
            with report.progress_bar(leads(self.optimizer)) as bar:
                status = self._loop(bar)
            run = Run(method.label, status, self.rows, report.settings_of(method.algorithm, method.lr, method.momentum))
            run.seconds, run.note, run.all_reduce_bytes = self.seconds, method.note, self.optimizer.all_reduce_bytes
            model = self.optimizer.average_model().cpu()
            self.optimizer.close()
            self.board.finish(run, leads(self.optimizer))
            if job.everyone.rank == 0:
                with replacing(job.folder / "models" / f"{self.name}.pt") as file:
                    torch.save(model.state_dict(), file)
        finally:
            self.board.close()
        return run

    def _loop(self, bar: Progress) -> str:
        job, loader = self.job, self.loader
        every = job.checkpoint_every or len(loader)
        marks = range(0, len(loader), math.ceil(len(loader) / math.ceil(5 / job.epochs)))  # five scores or more
        task = bar.add_task(self.method.label, total=self.steps)
        if not self.rows:
            self._review(scores=True)
        while self._position() < self.steps:
            self._step(loader.step)
            bar.update(task, completed=self._position())
            scores, saves = loader.step % len(loader) in marks, loader.step % every == 0
            if (scores or saves) and not self._review(scores=scores):
                self._say("diverged; try a smaller --lr")
                return "diverged"
            if saves:
                extra = {"rows": self.rows, "seconds": self.seconds, "loader": loader.state_dict()}
                checkpoint.save(job.folder / "checkpoints" / self.name, self.optimizer, extra)
        return "diverged" if self.rows[-1]["loss"] > 10 * self.rows[0]["loss"] else "finished"

    def _position(self) -> int:
        """The next step. A peer that has rejoined is at its neighbour's."""
        if self.transport.survives:
            self.loader.step = self.optimizer.steps
        return self.loader.step

    def _step(self, step: int) -> None:
        job, optimizer = self.job, self.optimizer
        inputs, targets = (each.to(job.device) for each in self.loader.batch(step))
        start, self.loader.step = time.perf_counter(), step + 1
        if step in job.absences:
            away = set(job.absences[step])
            optimizer.rejoin(*optimizer.absent - away)
            optimizer.leave(*away)
        optimizer.param_groups[0]["lr"] = self.method.lr * job.share(step, self.steps)
        optimizer.zero_grad()
        self.models.losses(cross_entropy, inputs, targets).sum().backward()
        try:
            optimizer.step()
        except NonFiniteGradient:
            self.broken = True
        self.seconds += time.perf_counter() - start

    def _review(self, *, scores: bool) -> bool:
        """Add a row if one is due, and return whether to go on. All processes are here, so they can stop together."""
        broken, rows = self.transport.together("a score", lambda: self._shared_rows(scores))
        if self.transport.rejoined:
            return True
        self.rows = rows
        self.board.show(rows, leads(self.optimizer))
        row = rows[-1]
        if (scores or broken) and row["step"] and row["step"] % len(self.loader) == 0:
            self._say(
                f"epoch {self.loader.epoch}/{self.job.epochs}, loss {row['loss']:.3f}, "
                f"accuracy {row['accuracy']:.1%}, worst node {row['worst_accuracy']:.1%}"
            )
        return not broken and math.isfinite(row["loss"])

    def _shared_rows(self, scores: bool) -> tuple[bool, list[dict[str, float]]]:
        """Whether any node has broken down, and the rows of whichever process has most."""
        step, everyone = self._position(), self.transport.gather((self.broken, self.rows))
        broken = any(each for each, _ in everyone)
        rows = max(([row for row in own if row["step"] < step] for _, own in everyone), key=len)
        if (scores or broken) and not self.transport.rejoined:
            rows.append(self._score(step))
        return broken, rows

    def _score(self, step: int) -> dict[str, float]:
        data = (self.job.train.tensors, self.job.test.tensors) if step == self.steps else self.samples
        counters = {"step": step, "epoch": step / len(self.loader), "bytes_sent": self.optimizer.bytes_sent}
        return counters | score(self.models, self.optimizer, *data)

    def _say(self, text: str) -> None:
        if leads(self.optimizer):
            print(f"{self.method.label}: {text}", file=sys.stderr)
