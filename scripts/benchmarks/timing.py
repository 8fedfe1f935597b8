"""Time rivals in turn, so that a noisy moment hits all of them."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Work = Callable[[int], Any]  # takes that many steps


def repeated(step: Callable[[], Any]) -> Work:
    """Work that calls ``step`` again and again."""

    def work(count: int) -> None:
        for _ in range(count):
            step()

    return work


def race(rivals: Mapping[str, Work], *, rounds: int = 11, seconds: float = 0.15) -> dict[str, float]:
    """The median seconds a step, over interleaved rounds of about ``seconds`` for each rival."""
    counts = {}
    for name, work in rivals.items():
        work(3)
        counts[name] = max(3, round(seconds / _time(work, 3)))
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, work in rivals.items():
            time.sleep(0.1)  # the last rival's threads spin for a while before they sleep
            work(2)
            times[name].append(_time(work, counts[name]))
    return {name: statistics.median(each) for name, each in times.items()}


def _time(work: Work, count: int) -> float:
    start = time.perf_counter()
    work(count)
    return (time.perf_counter() - start) / count


def require_same(name: str, theirs: Any, ours: Any, tolerance: float = 1e-10) -> None:
    """Stop unless a rival computes what decentorch does."""
    np.testing.assert_allclose(np.asarray(theirs), np.asarray(ours), rtol=0, atol=tolerance, err_msg=f"{name} differs")


def show(title: str, times: Mapping[str, float], base: str = "decentorch") -> None:
    """Print each time, and its ratio to the base."""
    print(title)
    for name, seconds in times.items():
        print(f"  {name:<28}{seconds * 1e3:10.3f} ms {seconds / times[base]:8.2f} × {base}", flush=True)
