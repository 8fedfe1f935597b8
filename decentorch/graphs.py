"""Topologies, as networkx graphs on the nodes 0 … n − 1. An edge (u, v) means that u sends to v."""

import math
from collections.abc import Callable

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from decentorch.errors import InputError, positive, whole

__all__ = [
    "complete",
    "erdos_renyi",
    "exponential",
    "grid",
    "nearest_neighbour",
    "one_peer_exponential",
    "ring",
    "star",
]


def ring(n: int, *, directed: bool = False) -> nx.Graph:
    """A cycle. If it is directed, node i sends to i + 1."""
    graph = _circulant(n, [-1])
    return graph if directed else graph.to_undirected()


def exponential(n: int) -> nx.DiGraph:
    """Node i hears i + 1, i + 2, i + 4, … (mod n)."""
    return _circulant(n, _powers_of_two(n))


def one_peer_exponential(n: int) -> list[nx.DiGraph]:
    """The exponential graph, one hop a step: a list of graphs, used in turn."""
    return [_circulant(n, [hop]) for hop in _powers_of_two(n)]


def complete(n: int) -> nx.Graph:
    """Every node hears every other."""
    return nx.complete_graph(whole("n", n))


def star(n: int) -> nx.Graph:
    """Node 0 is linked to the other n − 1."""
    return nx.star_graph(whole("n", n) - 1)


def grid(rows: int, columns: int) -> nx.Graph:
    """A rows × columns lattice, numbered row by row."""
    lattice = nx.grid_2d_graph(whole("rows", rows), whole("columns", columns))
    return nx.convert_node_labels_to_integers(lattice, ordering="sorted")


def erdos_renyi(n: int, p: float, *, directed: bool = False, seed: int = 0) -> nx.Graph:
    """Each link exists with probability p. Drawn again until it is strongly connected."""
    whole("n", n)
    if positive("p", p) > 1:
        raise InputError(f"p={p!r} is not a probability: give a number above 0 and at most 1.")

    def draw(rng: np.random.Generator) -> nx.Graph:
        return nx.fast_gnp_random_graph(n, p, seed=int(rng.integers(2**32)), directed=directed)

    return _connected(draw, seed, f"n={n} and p={p}. Raise p above ln(n)/n = {math.log(n) / n:.2g}.")


def nearest_neighbour(n: int, k: int, *, seed: int = 0) -> nx.DiGraph:
    """Random points in the unit square, each of which hears its k nearest: an unbalanced digraph.

    Drawn again until it is strongly connected. The points are the node attribute ``pos``.
    """
    if whole("k", k) >= whole("n", n):
        raise InputError(f"k={k} neighbours do not exist among n={n} nodes. Give k of at most {n - 1}.")

    def draw(rng: np.random.Generator) -> nx.DiGraph:
        points = rng.random((n, 2))
        nearest = KDTree(points).query(points, k + 1)[1][:, 1:].tolist()
        graph = nx.DiGraph()
        graph.add_nodes_from((i, {"pos": tuple(point)}) for i, point in enumerate(points.tolist()))
        graph.add_edges_from((j, i) for i in range(n) for j in nearest[i])
        return graph

    return _connected(draw, seed, f"n={n} and k={k}. Raise k.")


def _powers_of_two(n: int) -> list[int]:
    return [2**k for k in range(max(1, (whole("n", n) - 1).bit_length()))]


def _circulant(n: int, hops: list[int]) -> nx.DiGraph:
    graph = nx.empty_graph(whole("n", n), create_using=nx.DiGraph)
    graph.add_edges_from(((i + hop) % n, i) for hop in hops if hop % n for i in range(n))
    return graph


def _connected(draw: Callable[[np.random.Generator], nx.Graph], seed: int, remedy: str) -> nx.Graph:
    rng = np.random.default_rng(whole("seed", seed, 0))
    for _ in range(200):
        graph = draw(rng)
        if nx.is_strongly_connected(graph) if graph.is_directed() else nx.is_connected(graph):
            return graph
    raise InputError(f"None of 200 random graphs was strongly connected with {remedy}")
