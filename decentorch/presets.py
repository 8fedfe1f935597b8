"""A network and a method that go together, as keywords for ``DecentralizedOptimizer``."""

from typing import Any

import networkx as nx

from decentorch.algorithms import ExactDiffusion
from decentorch.errors import whole
from decentorch.links import Differences, LogBits
from decentorch.network import Network

__all__ = ["slow_network"]


def slow_network(nodes: int, *, optimizer: Any = None, **options: Any) -> dict[str, Any]:
    """For links that are slow beside the computing: every fifth step, each node sends one partner 4 bits a parameter.

    The method is exact diffusion, and the transfer hides behind the next two steps.

    Args:
        nodes: Any number.
        optimizer, **options: A local optimizer in place of SGD, or other options of ``ExactDiffusion``.

    >>> slow_network(6)
    {'network': Network(6 nodes, 2 graphs), 'algorithm': exact_diffusion(local_steps=5, overlap=2)}
    """
    local_steps = whole("local_steps", options.pop("local_steps", 5))
    algorithm = ExactDiffusion(optimizer, local_steps=local_steps, **{"overlap": min(2, local_steps // 2)} | options)
    return {"network": Network(_pairings(whole("nodes", nodes)), link=Differences(LogBits(4))), "algorithm": algorithm}


def _pairings(n: int) -> list[nx.Graph]:
    """The Knödel graph's matchings: in round k, the i-th even node meets the (i + 2^k − 1)-th odd one.

    They take half the rounds of ``Network.finite_time`` unless n is a power of two, and leave at most one node idle.
    """
    pairs = (n + 1) // 2
    rounds = [nx.empty_graph(n) for _ in range(pairs.bit_length())]
    for k, graph in enumerate(rounds):
        partners = ((2 * i, 2 * ((i + 2**k - 1) % pairs) + 1) for i in range(pairs))
        graph.add_edges_from(pair for pair in partners if pair[1] < n)
    return rounds
