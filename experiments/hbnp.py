"""Section 4 of Doostmohammadian and Rabiee: HBNP-GT. The paper gives no Euler step, so each dt is ours."""

from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np

import decentorch as dt
from decentorch.algorithms import HBNPGT
from decentorch.links import Clip, Differences, LogQuantizer
from experiments.panel import Panel, experiment


def balanced(graph: nx.Graph, seed: int) -> dt.Network:
    """Random balanced weights, over links with ρ = 1/64."""
    return dt.Network.from_weights(balanced=dt.weights.balance(graph, seed=seed), link=LogQuantizer(1 / 64))


@experiment(seeds=5)
def hbnp_nonconvex(seed: int) -> Iterator[Panel]:
    graphs = {  # with the same number of links, on average
        "exponential": dt.graphs.exponential(10),
        "Erdős–Rényi": dt.graphs.erdos_renyi(10, 4 / 9, directed=True, seed=seed),
    }
    entries = [
        dt.Entry(HBNPGT(dt=0.04), f"{name}, β = {beta}", 1.0, beta, balanced(graph, seed))
        for name, graph in graphs.items()
        for beta in (0.3, 0.6)
    ]
    yield Panel(
        "Non-convex costs, α = 1", dt.problems.NonConvex(10, seed=seed), graphs["exponential"], entries, steps=12_000
    )


@experiment(seeds=3)
def hbnp_sweeps(seed: int) -> Iterator[Panel]:
    problem, network = dt.problems.NonConvex(10, seed=seed), balanced(dt.graphs.exponential(10), seed)

    def entry(label: str, lr: float, beta: float) -> dt.Entry:
        ratio = lr / HBNPGT.largest_lr(network, problem.smoothness, beta)
        return dt.Entry(HBNPGT(dt=0.05), label, lr, beta, note=f"α is {ratio:.1f} × Theorem 1's bound")

    entries = [entry(f"β = {beta}", 0.05, beta) for beta in (0.0, 0.3, 0.6, 0.9)]
    yield Panel("α = 0.05", problem, network, entries, steps=12_000)
    entries = [entry("α at the bound", HBNPGT.largest_lr(network, problem.smoothness, 0.5), 0.5)]
    entries += [entry(f"α = {lr}", lr, 0.5) for lr in (0.05, 0.2, 1.0)]
    yield Panel("β = 0.5", problem, network, entries, steps=12_000)


def links_panel(title: str, problem: dt.problems.Problem, network: Any, link: Any, paper: dt.Entry) -> Panel:
    """The paper's settings and link, beside tuned settings with that link, with none, and with its differences."""
    method, lr, momentum, *_ = dt.tune(problem, network(None), "hbnp_gt", steps=4000, trials=90)
    links = {"tuned": link, "tuned, ideal links": None, "tuned, differences": Differences(link)}
    entries = [dt.Entry(method, label, lr, momentum, network(each)) for label, each in links.items()]
    return Panel(title, problem, network(link), [paper, *entries], steps=4000)


@experiment(seeds=3)
def hbnp_svm(seed: int) -> Iterator[Panel]:
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(-1, 1, (2, 100))
    features, labels = np.c_[u * u, v * v, 2**0.5 * u * v, -np.ones(100)], np.where(u * u + v * v > 0.6, 1, -1)
    held = np.concatenate([rng.permutation(100)[:75] for _ in range(6)])
    problem = dt.problems.SmoothHinge(features[held], labels[held], 6, sharpness=3, l2=[2, 2, 2, 0], scale=2 * 75)
    cycle = nx.to_numpy_array(dt.graphs.ring(6)) / 2

    def network(link: Any) -> dt.Network:
        return dt.Network.from_weights(balanced=cycle, link=link)

    paper = dt.Entry(HBNPGT(dt=8e-4), "α = 6, β = 0.5", 6, 0.5)
    yield links_panel("Kernel SVM, ρ = 1/128", problem, network, LogQuantizer(1 / 128), paper)


@experiment(seeds=3)
def hbnp_regression(seed: int) -> Iterator[Panel]:
    rng = np.random.default_rng(seed)
    graphs = [dt.graphs.erdos_renyi(15, 0.4, seed=100 * seed + i) for i in range(100)]
    points, noise = rng.uniform(-1, 1, 75), rng.normal(size=75)
    paper = dt.Entry(HBNPGT(dt=0.015), "α = 3, β = 0.4", 3, 0.4)
    for slope in (4, 15):
        problem = dt.problems.LeastSquares(np.c_[points, -np.ones(75)], slope * points - 2 + noise, 15, l2=0, scale=5)
        title = f"Slope {slope}, clipped at 10"
        yield links_panel(title, problem, lambda link: dt.Network(graphs, link=link), Clip(10), paper)


@experiment(seeds=3)
def hbnp_mnist(seed: int) -> Iterator[Panel]:
    problem, graph = dt.problems.mnist_logistic(), dt.graphs.exponential(16)
    quantized = dt.Network(graph, link=LogQuantizer(1 / 128))
    entries = [
        dt.Entry("hbnp_gt", "hbnp_gt, tuned", network=quantized),
        dt.Entry("hbnp_gt", "hbnp_gt, α = β = 0.5", 0.5, 0.5, quantized),
        *("gp", "addopt"),
        *(dt.Entry(name, steps=30 * 750) for name in ("sgp", "s_addopt", "push_saga")),
    ]
    yield Panel("MNIST", problem, graph, entries, across=("epoch", "bytes_sent"), metric="gap", steps=300, trials=45)
