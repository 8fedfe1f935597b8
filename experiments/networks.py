"""Exact answers over bad networks: 4-bit links, links that fail, and a node that comes and goes."""

from collections.abc import Iterator
from typing import Any

import decentorch as dt
from decentorch.links import Differences, LogBits
from experiments.panel import Panel, experiment


@experiment(seeds=3)
def bad_networks(seed: int) -> Iterator[Panel]:
    problem = dt.problems.synthetic_logistic(16, samples=20, features=127, l2=0.1, seed=seed)
    graph, coded = dt.graphs.nearest_neighbour(16, 6, seed=seed), Differences(LogBits(4))

    def network(name: str, link: Any = None) -> dt.Network:
        if name == "hbnp_gt":
            return dt.Network.from_weights(balanced=dt.weights.balance(graph), link=link)
        return dt.Network(graph, link=link)

    entries = []
    for name in ("push_pull", "abn", "hbnp_gt"):  # tuned on ideal links, and then left alone
        method, lr, momentum, *_ = dt.tune(problem, network(name), name)
        entries += [dt.Entry(method, name, lr, momentum, network(name))]
        entries += [dt.Entry(method, f"{name}, 4-bit differences", lr, momentum, network(name, coded))]
    entries.append(
        dt.Entry("push_pull", "push_pull, 4-bit values", 0.1, network=network("push_pull", LogBits(4)), steps=1000)
    )
    yield Panel("Four bits a value", problem, graph, entries, across=("step", "bytes_sent"))

    entries = [
        dt.Entry(name, name + suffix, network=dt.Network(graph, link=link, drop=0.3, seed=seed))
        for name in ("push_pull", "ab")
        for suffix, link in (("", None), (", 4-bit differences", coded))
    ]
    yield Panel("30% of links down", problem, graph, entries, lr=0.1, steps=6000)
    absences = {3500: [3], 7000: []}
    yield Panel(
        "Node 3 leaves and rejoins", problem, graph, ["push_pull", "ab"], lr=0.15, steps=11_000, absences=absences
    )
