"""An experiment is a function from a seed to its panels, each of which declares one comparison."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import decentorch as dt


class Panel:
    """The arguments of ``dt.compare``, and how to draw the result.

    Args:
        across: One plot for each of these horizontal axes.
        sweep: The name of a setting. Labels then read "series: value", and the last error is drawn against the value.
    """

    def __init__(
        self,
        title: str,
        problem: dt.problems.Problem,
        network: Any,
        entries: Sequence[Any],
        *,
        across: Sequence[str] = ("step",),
        sweep: str = "",
        metric: str = "residual",
        **options: Any,
    ) -> None:
        self.title, self.across, self.sweep, self.metric = title, across, sweep, metric
        self._arguments: dict[str, Any] = {"problem": problem, "network": network, "algorithms": entries, **options}

    def run(self, **options: Any) -> list[dt.Run]:
        """Run the comparison, with any of its options replaced."""
        return dt.compare(title=self.title, metric=self.metric, **self._arguments | options)


Experiment = Callable[[int], Iterator[Panel]]
EXPERIMENTS: dict[str, tuple[Experiment, int]] = {}


def experiment(*, seeds: int) -> Callable[[Experiment], Experiment]:
    """Register an experiment, to be run with the seeds 0, 1, … up to that many."""

    def register(declare: Experiment) -> Experiment:
        EXPERIMENTS[declare.__name__] = declare, seeds
        return declare

    return register
