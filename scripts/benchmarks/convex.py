"""Built-in logistic problems beside NumPy and decent-bench."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import torch

import decentorch as dt
from benchmarks.timing import Work, race, repeated, require_same, show

CHECKED = 20  # steps after which all rivals have to agree


class NumPyTracking:
    """x⁺ = W(x − αs);  s⁺ = Ws + g(x⁺) − g(x), vectorised over the nodes."""

    def __init__(self, rows: np.ndarray, l2: float, W: np.ndarray, lr: float) -> None:
        self.rows, self.l2, self.W, self.lr = rows, l2, W, lr  # each row is −y·a
        self.x = np.zeros((len(rows), rows.shape[2]))
        self.s = self.g = self.gradient()

    def gradient(self) -> np.ndarray:
        slopes = 1 / (1 + np.exp(-(self.rows @ self.x[:, :, None])))
        return (slopes.mT @ self.rows)[:, 0] / self.rows.shape[1] + self.l2 * self.x

    def step(self) -> None:
        self.x = self.W @ (self.x - self.lr * self.s)
        g = self.gradient()
        self.s, self.g = self.W @ self.s + g - self.g, g


class NumPyPushSAGA:
    """Push-SAGA with a scalar table, vectorised over the nodes, on the draws that decentorch makes."""

    def __init__(self, rows: np.ndarray, l2: float, B: np.ndarray, lr: float) -> None:
        self.rows, self.l2, self.B, self.lr = rows, l2, B, lr
        n, m, p = rows.shape
        self.x, self.z, self.u, self.w = np.zeros((n, p)), np.zeros((n, p)), np.zeros((n, p)), np.ones((n, 1))
        self.table, self.mean = np.full((n, m), 0.5), rows.mean(1) / 2
        self.rng, self.nodes = np.random.default_rng(0), np.arange(n)

    def step(self) -> None:
        drawn = self.nodes, self.rng.integers(self.table.shape[1], size=len(self.nodes))
        rows = self.rows[drawn]
        slopes = 1 / (1 + np.exp(-np.vecdot(rows, self.z)))
        change = (slopes - self.table[drawn])[:, None] * rows
        g = change + self.mean + self.l2 * self.z
        self.table[drawn] = slopes
        self.mean += change / self.table.shape[1]
        s = self.u + g
        self.x, self.w, self.u = self.B @ self.x - self.lr * s, self.B @ self.w, self.B @ s - g
        self.z = self.x / self.w


@contextmanager
def decent_bench(problem: Any, graph: nx.Graph, l2: float, lr: float, expected: Any) -> Iterator[dict[str, Work]]:
    """The peer in a process of its own, or nothing if DECENT_BENCH_PYTHON names no interpreter that has it."""
    python = os.environ.get("DECENT_BENCH_PYTHON", "")
    if (
        not Path(python).is_file()
        or subprocess.run([python, "-c", "import decent_bench"], capture_output=True).returncode
    ):
        print("decent-bench: skipped, since DECENT_BENCH_PYTHON names no Python that has it")
        yield {}
        return
    with tempfile.TemporaryDirectory() as folder:
        given, result, labels = Path(folder, "given.npz"), Path(folder, "x.npy"), problem.targets[:, 0].numpy()
        features = -labels[:, :, None] * problem.design.dense.numpy()
        np.savez(given, features=features, labels=labels, l2=l2, lr=lr, adjacency=nx.to_numpy_array(graph))
        command = [python, "-P", str(Path(__file__).with_name("decent_bench_peer.py")), str(given), str(result)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

            def work(count: int) -> None:
                assert peer.stdin and peer.stdout
                print(count, file=peer.stdin, flush=True)
                if peer.stdout.readline() != "ok\n":
                    raise RuntimeError("decent-bench stopped")

            work(CHECKED)
            work(0)
            require_same("decent-bench", np.load(result), expected)
            yield {"decent-bench": work}


def tracking(title: str, problem: Any, graph: nx.Graph, l2: float, lr: float, more: dict[str, Work]) -> None:
    """Gradient tracking that steps first, which all three have, over Metropolis weights."""
    network = dt.Network(graph, "metropolis")
    ours = dt.Simulation(problem, network, dt.algorithms.AB(step_first=True), lr=lr).step(CHECKED)
    loop = NumPyTracking(problem.design.dense.numpy(), l2, network.matrix().toarray(), lr)
    repeated(loop.step)(CHECKED)
    require_same("NumPy", loop.x, ours.x)
    with decent_bench(problem, graph, l2, lr, ours.x) as peer:
        show(title, race({"decentorch": ours.step, "NumPy": repeated(loop.step), **peer, **more}))


def small() -> None:
    """30 nodes × 5 samples × 11 features, one setting and 64."""
    rng = np.random.default_rng(0)
    labels = np.tile([1.0, -1, 1, -1, 1], 30)  # decent-bench wants both classes at every node
    problem = dt.problems.Logistic(rng.normal(size=(150, 11)), labels, 30, l2=0.01)
    graph, lrs = dt.graphs.nearest_neighbour(30, 8).to_undirected(), torch.linspace(0.01, 0.1, 64, dtype=torch.float64)
    method = dt.algorithms.AB(step_first=True)
    many, last = (
        dt.Simulation(problem, dt.Network(graph, "metropolis"), method, lr=lr).step(CHECKED)
        for lr in (lrs.view(1, -1, 1), 0.1)
    )
    require_same("the batch of settings", many.iterates[:, -1], last.x)
    tracking(
        "Logistic, 30 × 5 × 11, a tracking step", problem, graph, 0.01, 0.1, {"decentorch, 64 settings": many.step}
    )


def mnist() -> None:
    """Binary MNIST: a full-batch step, and a Push-SAGA step."""
    problem: Any = dt.problems.mnist_logistic()
    data, graph, l2 = problem.design.dense, dt.graphs.exponential(16), 1 / 12_000
    more = {
        "X.sum()": repeated(data.sum),
        "decentorch, push_pull": dt.Simulation(problem, graph, lr=8.0, momentum=0.9).step,
    }
    tracking("MNIST, 16 × 750 × 785, a full-batch step", problem, graph.to_undirected(), l2, 1.0, more)
    ours = dt.Simulation(problem, graph, "push_saga", lr=0.5).step(CHECKED)
    loop = NumPyPushSAGA(data.numpy(), l2, dt.Network(graph).matrix("column").toarray(), 0.5)
    repeated(loop.step)(CHECKED)
    require_same("NumPy", loop.z, ours.x)
    show("MNIST, a push_saga step", race({"decentorch": ours.step, "NumPy": repeated(loop.step)}))
