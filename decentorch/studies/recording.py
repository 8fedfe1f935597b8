"""Run one setting to the end and score it, at little cost to the run."""

import math
import time
from collections.abc import Callable, Collection, Mapping

import torch

from decentorch.problems import Problem
from decentorch.studies import metrics
from decentorch.studies.simulation import Simulation

_ROWS = 200  # about how many rows a run that uses its whole budget gets
_BUFFER = 2**21  # how many values of past iterates may wait to be scored together


class Recorder:
    """Iterates are copied aside and scored in batches, at every so many steps.

    Once the tolerance is met, the steps in between are scored too, so the count of steps is exact.

    Attributes:
        rows: The metrics at each scored step.
        seconds: The time spent stepping, without the scoring.
    """

    def __init__(self, run: Simulation, metric: str, tolerance: float, on_progress: Callable[[int], None]) -> None:
        self.run, self.metric, self.tolerance, self.on_progress = run, metric, tolerance, on_progress
        self.rows: list[dict[str, float]] = []
        self.seconds = 0.0

    def record(self, steps: int, absences: Mapping[int, Collection[int]], expected: int | None = None) -> str:
        """Run for at most ``steps``, and return the status. It does not stop before the last change of nodes."""
        run, stride = self.run, max(1, (expected or steps) // _ROWS, steps // (10 * _ROWS))
        problem, present = run.problem, list(range(len(run.x)))
        self.rows = self._score(problem, run.iterates, [self._counters()])
        first = self._error(self.rows[0])
        for end in sorted({*(step for step in absences if step < steps), steps}):
            if status := self._until(end, problem, present, stride, first, may_stop=end == steps):
                return status
            if end < steps:
                run.set_absent(absences[end])
                stayers = [node for node in range(run.problem.nodes) if node not in absences[end]]
                problem = run.problem.among(stayers) if absences[end] else run.problem
                present = stayers if len(run.x) > 1 else present
        return "diverged" if self._error(self.rows[-1]) > 10 * first else "unfinished"

    def _until(
        self, end: int, problem: Problem, present: list[int], stride: int, first: float, may_stop: bool
    ) -> str | None:
        run = self.run
        room = max(1, _BUFFER // run.x.numel())
        gap = math.ceil(stride / min(room, 64))  # steps between copies: 1, unless runs are very long or large
        per_row = math.ceil(stride / gap)
        past = run.x.new_empty(per_row * max(1, min(room // per_row, 8)), *run.x.shape)
        if may_stop and not run.steps and first <= self.tolerance:
            return "converged"
        while run.steps < end:
            counters, start = [], time.perf_counter()
            for slot in past:
                slot.copy_(run.step(min(gap, end - run.steps)).x)
                counters.append(self._counters())
                if run.steps == end:
                    break
            spent = time.perf_counter() - start
            self.on_progress(run.steps)
            x = (past if len(present) == len(run.x) else past[:, present]).transpose(0, 1)
            marks = sorted({*range(per_row - 1, len(counters), per_row), len(counters) - 1})
            rows = self._score(problem, x[:, marks], [counters[mark] for mark in marks])
            for low, high, row in zip([-1, *marks], marks, rows, strict=False):
                status = None
                if not self._error(row) <= metrics.BLOW_UP * max(first, self.tolerance):
                    status = "diverged"
                elif may_stop and self._error(row) <= self.tolerance:
                    between = self._score(problem, x[:, low + 1 : high], counters[low + 1 : high])
                    row, status = next(r for r in [*between, row] if self._error(r) <= self.tolerance), "converged"
                self.rows.append(row)
                if status:
                    self.seconds += spent * (high + 1) / len(counters)
                    return status
            self.seconds += spent
        return None

    def _error(self, row: dict[str, float]) -> float:
        if self.metric == "gap" and "gap" in row:
            return float(metrics.with_disagreement(self.run.problem, row["gap"], row["consensus_error"]))
        # When nodes have left the user's own objective, its optimum is no longer known.
        return row.get(self.metric, row.get("stationarity", math.nan))

    def _counters(self) -> dict[str, float]:
        return {"step": self.run.steps, "epoch": self.run.epochs, "bytes_sent": self.run.bytes_sent}

    def _score(self, problem: Problem, x: torch.Tensor, counters: list[dict[str, float]]) -> list[dict[str, float]]:
        if not counters:
            return []
        columns = {name: values.tolist() for name, values in metrics.everything(problem, x, self.metric).items()}
        return [own | {name: values[i] for name, values in columns.items()} for i, own in enumerate(counters)]
