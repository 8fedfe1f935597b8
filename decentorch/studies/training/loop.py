"""Train a classifier with several methods, in a way that can be resumed."""

import math
import shutil
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import Subset, TensorDataset

from decentorch import checkpoint
from decentorch.algorithms import Algorithm
from decentorch.data import Loader, draw_labels
from decentorch.errors import NonFiniteGradient
from decentorch.network import Network
from decentorch.optimizer.optimizer import DecentralizedOptimizer
from decentorch.replicas.replicas import Replicas
from decentorch.studies.reporting import plots, report
from decentorch.studies.reporting.logger import pixels
from decentorch.studies.reporting.results import Run, load_results, save_results
from decentorch.tools.atomic import replacing
from decentorch.transports import Transport, local_nodes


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
    """What all runs of a training study share. ``everyone`` joins the processes."""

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
    timeout: float
    folder: Path
    everyone: Transport


def train(job: Job, methods: Sequence[Method], baseline: Method | None, title: str) -> list[Run]:
    """Run each method that the folder does not hold yet, from its newest checkpoint. Rank 0 reports."""
    leads = job.everyone.rank == 0
    done = load_results(job.folder) if leads and (job.folder / "summary.json").exists() else []
    runs: list[Run] = job.everyone.broadcast(done, 0)
    jobs = [(job, method) for method in methods]
    if baseline and leads:  # last, so that no other process waits for it
        alone = replace(job, shards=[Subset(job.train, range(len(job.train)))], everyone=Transport(1), absences={})
        jobs.append((replace(alone, batch_size=job.batch_size * len(job.shards)), baseline))
    for own, method in jobs:
        if method.label not in [run.algorithm for run in runs]:
            runs.append(_Training(own, method).run())
            if leads:
                save_results(job.folder, runs)
    if leads:
        panels = [("epoch", "loss"), ("epoch", "worst_accuracy"), ("bytes_sent", "worst_accuracy")]
        plots.curves(runs, panels, title).savefig(job.folder / "figure.png", dpi=120)
    return runs


class _Training:
    def __init__(self, job: Job, method: Method) -> None:
        self.job, self.method, self.leads = job, method, job.everyone.rank == 0
        n = method.network.nodes
        nodes = local_nodes(n) if len(job.everyone.bounds) > 2 else range(n)
        torch.manual_seed(job.seed)  # every process builds the same start
        self.models = Replicas(job.model().to(job.device), len(nodes))
        self.optimizer = DecentralizedOptimizer(
            self.models,
            method.network,
            method.algorithm,
            lr=method.lr,
            momentum=method.momentum,
            weight_decay=job.weight_decay,
            timeout=job.timeout,
        )
        self.loader = Loader(job.shards, job.batch_size, seed=job.seed, nodes=nodes)
        self.steps, self.name = job.epochs * len(self.loader), report.folder_name(method.label)
        self.rows: list[dict[str, float]] = []
        self.seconds = 0.0
        self.samples = _sample(job.train, 10_000), _sample(job.test, 1000)  # for every score but the last

    def run(self) -> Run:
        job, method = self.job, self.method
        if extra := checkpoint.load(job.folder / "checkpoints" / self.name, self.optimizer):
            self.rows, self.seconds = extra["rows"], extra["seconds"]
            self.loader.load_state_dict(extra["loader"])
        self.rows = self.rows or [self._score()]
        self.logger = None
        if self.leads:  # written anew from the rows, so that no step after the checkpoint shows twice
            shutil.rmtree(job.folder / "tensorboard" / self.name, ignore_errors=True)
            figures = {"graph": pixels(method.network.draw()), "labels": pixels(draw_labels(job.shards))}
            self.logger = report.open_log(job.folder, method.label, figures)
            for row in self.rows:
                report.log_row(self.logger, row)
        try:
            status = self._loop()
            run = Run(method.label, status, self.rows, report.settings_of(method.algorithm, method.lr, method.momentum))
            run.seconds, run.note = self.seconds, method.note
            model = self.optimizer.average_model().cpu()
            if self.logger:
                report.log_settings(self.logger, run)
                with replacing(job.folder / "models" / f"{self.name}.pt") as file:
                    torch.save(model.state_dict(), file)
        finally:
            if self.logger:
                self.logger.close()
        return run

    def _loop(self) -> str:
        job, optimizer, loader = self.job, self.optimizer, self.loader
        broken, every = False, job.checkpoint_every or len(loader)
        marks = range(0, len(loader), math.ceil(len(loader) / math.ceil(5 / job.epochs)))  # five scores or more
        with report.progress_bar(self.leads) as bar:
            task = bar.add_task(self.method.label, total=self.steps, completed=loader.step)
            while loader.step < self.steps:
                for inputs, targets in loader:
                    broken |= not self._step(inputs.to(job.device), targets.to(job.device))
                    bar.advance(task)
                    scores = loader.step % len(loader) in marks
                    if scores or loader.step % every == 0:  # all processes are here, so they can stop together
                        broken = any(job.everyone.gather(broken))
                        if scores or broken:
                            self._record(bar)
                        if broken or not math.isfinite(self.rows[-1]["loss"]):
                            bar.console.print(f"{self.method.label}: diverged; try a smaller --lr")
                            return "diverged"
                    if loader.step % every == 0:
                        extra = {"rows": self.rows, "seconds": self.seconds, "loader": loader.state_dict()}
                        checkpoint.save(job.folder / "checkpoints" / self.name, optimizer, extra)
        return "diverged" if self.rows[-1]["loss"] > 10 * self.rows[0]["loss"] else "finished"

    def _step(self, inputs: torch.Tensor, targets: torch.Tensor) -> bool:
        start, optimizer, step = time.perf_counter(), self.optimizer, self.loader.step - 1
        if step in self.job.absences:
            away = set(self.job.absences[step])
            optimizer.rejoin(*optimizer.absent - away)
            optimizer.leave(*away)
        share = (1 + math.cos(math.pi * step / self.steps)) / 2 if self.job.cosine else 1
        optimizer.param_groups[0]["lr"] = self.method.lr * share
        optimizer.zero_grad()
        self.models.losses(cross_entropy, inputs, targets).sum().backward()
        try:
            optimizer.step()
        except NonFiniteGradient:
            return False
        finally:
            self.seconds += time.perf_counter() - start
        return True

    def _record(self, bar: Any) -> None:
        self.rows.append(row := self._score())
        if self.logger:
            report.log_row(self.logger, row)
        if self.loader.step % len(self.loader) == 0:
            bar.console.print(
                f"{self.method.label}: epoch {self.loader.epoch}/{self.job.epochs}, loss {row['loss']:.3f}, "
                f"accuracy {row['accuracy']:.1%}, worst node {row['worst_accuracy']:.1%}"
            )

    @torch.no_grad()
    def _score(self) -> dict[str, float]:
        job, optimizer, step = self.job, self.optimizer, self.loader.step
        training, test = (job.train.tensors, job.test.tensors) if step == self.steps else self.samples

        def outputs(model: nn.Module, images: torch.Tensor) -> torch.Tensor:
            return torch.cat([model(batch.to(job.device)).cpu() for batch in images.split(1000)])

        def accuracy(model: nn.Module) -> float:
            return float((outputs(model, test[0]).argmax(1) == test[1]).double().mean())

        mean, present = optimizer.average_model(), [node not in optimizer.absent for node in optimizer.nodes]
        own = [accuracy(self.models[row]) for row, here in enumerate(present) if here]
        return {
            "step": step,
            "epoch": step / len(self.loader),
            "bytes_sent": optimizer.bytes_sent,
            "loss": float(cross_entropy(outputs(mean, training[0]), training[1])),
            "accuracy": accuracy(mean),
            "worst_accuracy": min(job.everyone.gather(min(own, default=1.0))),
            "consensus_error": optimizer.consensus_error(),
        }


def _sample(data: TensorDataset, count: int) -> tuple[torch.Tensor, ...]:
    return data[torch.randperm(len(data), generator=torch.Generator().manual_seed(0))[:count]]
