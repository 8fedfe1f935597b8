"""From 1,000 to 10,000 nodes on the exponential graph. Each measurement has a fresh process."""

import json
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import psutil
import torch
from torch import nn

import decentorch as dt

STEPS = 20


def measure(n: int) -> dict[str, float]:
    """Build the graph, 785-parameter replicas and the optimizer, and take some steps."""
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    graph, models = dt.graphs.exponential(n), dt.Replicas(nn.Linear(784, 1), n)
    optimizer = dt.DecentralizedOptimizer(models, graph, lr=1e-4, momentum=0.9)
    inputs, targets = torch.randn(n, 1, 784), torch.randn(n, 1, 1)
    ready = time.perf_counter()
    for _ in range(STEPS):
        optimizer.zero_grad()
        models.losses(nn.functional.mse_loss, inputs, targets).sum().backward()
        optimizer.step()
    end = time.perf_counter()
    return {
        "edges": graph.number_of_edges(),
        "set-up, s": ready - start,
        "a step, ms": (end - ready) / STEPS * 1e3,
        f"set-up and {STEPS} steps, s": end - start,
        "peak memory added, MB": (_peak() - before) / 1e6,
    }


def _peak() -> int:
    """Linux's high-water mark, or elsewhere the present size. getrusage would report the parent's."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return psutil.Process().memory_info().rss


def scaling() -> None:
    """Medians of five interleaved runs at each size."""
    results: dict[int, list[dict[str, float]]] = {1000: [], 10_000: []}
    for _ in range(5):
        for n, found in results.items():
            found.append(json.loads(subprocess.check_output([sys.executable, "-m", __name__, str(n)])))
    print("Exponential graph, 785 parameters: 1,000 nodes, 10,000 nodes, and the ratio")
    for name in results[1000][0]:
        small, large = (statistics.median(run[name] for run in found) for found in results.values())
        print(f"  {name:<28}{small:12.2f}{large:12.2f}{large / small:8.1f} ×")


if __name__ == "__main__":
    measure(8)  # so that imports are not counted
    print(json.dumps(measure(int(sys.argv[1]))))
