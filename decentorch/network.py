"""Who hears whom at each step, with what weight, through what map."""

import copy
import hashlib
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, TypeAlias

import networkx as nx
import numpy as np
from scipy import sparse

from decentorch import links
from decentorch.errors import InputError, lookup, positive, whole
from decentorch.topology import Kind, Topology, cut, drawing, finite_time, links_of, node_labels, spectra
from decentorch.topology.polynomials import fastest
from decentorch.topology.timing import Timing, timing_of
from decentorch.weights import RULES, cycle_from_matrices, require_connected, weigh

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Graphs: TypeAlias = nx.Graph | Sequence[nx.Graph] | Callable[[int], nx.Graph]

_HORIZON = 1000  # the steps within which a function of the step has to connect all nodes
_KINDS = {kind.name.lower(): kind for kind in Kind}


class Network:
    """A graph with its weights, its links' map and their failures. It never changes once it is built.

    Args:
        graph: A networkx graph, a list of them used in turn, or a pure function of the step. An edge
            (u, v) means that u sends to v. Edge attributes are ignored.
        weights: ``"uniform"``, ``"lazy"`` or ``"metropolis"``.
        link: What a link does to a message: one of ``decentorch.links``, or a function of one message.
        drop: The chance that a link is down at a step.
        rounds: The exchanges for each mix. Symmetric weights get Chebyshev's acceleration.
        delay, loss, activity: Simulate an asynchronous network. A message is 0 to ``delay`` steps late, or with the
            chance ``loss`` is lost, and nobody is told. A node works at a step with the chance ``activity``, which may
            be one for each node.
        seed: Decides which links are down, and all other draws of the network.

    >>> from decentorch import graphs
    >>> round(Network(graphs.exponential(16)).spectral_gap(), 6)
    0.4
    """

    rounds: int = 1
    timing: Timing | None = None  # if it is asynchronous

    def __init__(
        self,
        graph: Graphs,
        weights: str = "uniform",
        *,
        link: links.LinkLike | None = None,
        drop: float = 0.0,
        seed: int = 0,
        rounds: int = 1,
        delay: int = 0,
        loss: float = 0.0,
        activity: float | Sequence[float] = 1.0,
    ) -> None:
        self._rule = lookup("weights", weights, RULES)
        self._function = graph if callable(graph) else None
        graphs = [graph(0)] if callable(graph) else graph if isinstance(graph, list | tuple) else [graph]
        if not graphs:
            raise InputError("The list of graphs is empty. Give at least one graph.")
        labels = node_labels(graphs[0])
        self._set_up(labels, [weigh(links_of(each, labels), self._rule) for each in graphs], link, drop, seed)
        self._set_pace(rounds, delay, loss, activity)
        self._positions = nx.get_node_attributes(graphs[0], "pos")

    @classmethod
    def from_weights(
        cls,
        *,
        row: Any = None,
        column: Any = None,
        balanced: Any = None,
        link: links.LinkLike | None = None,
        drop: float = 0.0,
        seed: int = 0,
        **pace: Any,
    ) -> "Network":
        """Use your own matrices, dense or sparse. Entry [i, j] weighs what i hears from j.

        ``balanced`` is the adjacency matrix of a weight-balanced graph. A doubly stochastic ``row`` or
        ``column`` serves every method. A list of matrices is used in turn. ``pace`` is any of ``rounds``, ``delay``,
        ``loss`` and ``activity``.
        """
        given = {Kind.ROW: row, Kind.COLUMN: column, Kind.BALANCED: balanced}
        given = {kind: matrix for kind, matrix in given.items() if matrix is not None}
        if not given:
            raise InputError("Network.from_weights got no matrix. Give row=, column= or balanced=.")
        cycle = cycle_from_matrices(given)
        network = cls.__new__(cls)
        network._function, network._positions = None, {}
        network._set_up(list(range(cycle[0].nodes)), cycle, link, drop, seed)
        network._set_pace(**pace)
        return network

    @classmethod
    def finite_time(
        cls,
        n: int,
        degree: int = 1,
        *,
        link: links.LinkLike | None = None,
        drop: float = 0.0,
        seed: int = 0,
        **pace: Any,
    ) -> "Network":
        """A cycle of symmetric matrices whose product is the exact mean. No node has over ``degree`` partners a step.

        >>> Network.finite_time(6)
        Network(6 nodes, 4 graphs)
        """
        matrices = finite_time.matrices(whole("n", n), whole("degree", degree))
        return cls.from_weights(row=matrices, link=link, drop=drop, seed=seed, **pace)

    def _set_up(
        self, labels: list[Hashable], cycle: list[Topology], link: links.LinkLike | None, drop: float, seed: int
    ) -> None:
        if positive("drop", drop, or_zero=True) >= 1:
            raise InputError(f"drop={drop!r} would keep every link down. Give a chance below 1, such as 0.3.")
        self.labels, self.nodes = labels, len(labels)
        self.link, self.drop, self.seed = links.as_link(link), float(drop), whole("seed", seed, 0)
        self._cycle = cycle
        union = sum((topology.adjacency() for topology in cycle[1:]), cycle[0].adjacency())
        while self._function and len(self._cycle) < _HORIZON and cut(union, labels):
            self._cycle.append(self.planned(len(self._cycle)))
            union = union + self._cycle[-1].adjacency()
        self._union = union
        over_time = f"The union of the first {len(cycle)} graphs"
        require_connected(union, labels, over_time if len(cycle) > 1 else "The graph")
        self.changing = bool(self._function or len(cycle) > 1 or self.drop)

    def _set_pace(self, rounds: int = 1, delay: int = 0, loss: float = 0.0, activity: Any = 1.0) -> None:
        self.rounds, self.timing = whole("rounds", rounds), timing_of(self._cycle[0], self.seed, delay, loss, activity)
        if self.changing and (self.rounds > 1 or self.timing):
            raise InputError(f"{self.timing or f'rounds={rounds}'} is for a fixed graph. Give one graph, and no drop.")
        if self.timing and (self.link or self.rounds > 1):
            raise InputError(
                f"With {self.timing}, nodes send running sums, which a link or further rounds would spoil. Leave "
                "link and rounds out."
            )

    def __repr__(self) -> str:
        graphs = "a graph per step" if self._function else f"{len(self._cycle)} graphs"
        shape = graphs if self._function or len(self._cycle) > 1 else f"{self._union.nnz} links"
        failures = f", drop={self.drop}, seed={self.seed}" if self.drop else ""
        pace = f", {self.timing}, seed={self.seed}" if self.timing else f", rounds={self.rounds}" * (self.rounds > 1)
        return f"Network({self.nodes} nodes, {shape}{failures}{pace})"

    @property
    def cycle_length(self) -> int:
        """How many graphs are used in turn. For a function, the steps that it takes to connect all nodes."""
        return len(self._cycle)

    @property
    def periodic(self) -> bool:
        """Whether the same links come round again and again."""
        return not (self._function or self.drop)

    def lazy(self) -> "Network | None":
        """The same network with lazy weights, or None unless its weights are uniform."""
        if getattr(self, "_rule", None) is not RULES["uniform"]:
            return None
        twin = copy.copy(self)
        twin._rule, twin._cycle = RULES["lazy"], [weigh(each, RULES["lazy"]) for each in self._cycle]
        vars(twin).pop("fingerprint", None)
        return twin

    def planned(self, step: int) -> Topology:
        """The links of a step, before any fails."""
        if self._function and step >= len(self._cycle):
            return weigh(links_of(self._function(step), self.labels), self._rule)
        return self._cycle[step % len(self._cycle)]

    def present(self, absent: Collection[int]) -> np.ndarray:
        """A mask of the nodes that are not absent."""
        mask = np.ones(self.nodes, dtype=bool)
        mask[list(absent)] = False
        return mask

    def surviving(self, planned: Topology, step: int, absent: Collection[int] = ()) -> Topology:
        """The planned links that work at a step. Failures depend on the seed and the step alone."""
        if not self.drop and not absent:
            return planned
        present = self.present(absent)
        working = present[planned.senders] & present[planned.receivers]
        if self.drop:
            draws = np.random.default_rng([self.seed, step]).random(len(working))
            working &= draws[planned.channels] >= self.drop
        return planned.only(working)

    def misfit(self, kind: Kind, *, lossy: bool = False, planned: Topology | None = None) -> str | None:
        """Why this network has no such weights, or None if it has. ``lossy`` means that links will go."""
        for topology in [planned] if planned else self._cycle:
            if kind not in topology.weights:
                if kind in (Kind.ROW, Kind.COLUMN):
                    return f"it was given none. Pass {kind.name.lower()}= to Network.from_weights"
                if kind is Kind.BALANCED:
                    return (
                        "some node's in-weight differs from its out-weight. Use an undirected graph, or "
                        "Network.from_weights(balanced=decentorch.weights.balance(graph))"
                    )
                return "it is directed and unbalanced. Use an undirected graph, or a method such as push_pull"
            if (lossy or self.drop) and kind in (Kind.DOUBLY, Kind.BALANCED) and not topology.symmetric(kind):
                return (
                    "losing a one-way link would unbalance them. Use an undirected graph, or a method such as push_pull"
                )
        return None

    def cut_without(self, absent: Collection[int]) -> str | None:
        """Say which node is cut off when the absent ones are gone, or return None if none is."""
        present = np.flatnonzero(self.present(absent))
        window = map(self.planned, range(_HORIZON)) if self._function else self._cycle
        union, reason = sparse.csr_array((len(present), len(present))), None
        for topology in window:
            union = union + topology.adjacency()[present][:, present]
            if not (reason := cut(union, [self.labels[i] for i in present])):
                break
        return reason

    def supports(self) -> list[sparse.csr_array]:
        """For each kind of weights, the links that ever have some. A function is asked for its first 64 steps."""
        window = [self.planned(step) for step in range(max(len(self._cycle), 64 * bool(self._function)))]
        kinds = [kind for kind in Kind if all(kind in each.weights for each in window)]
        matrices = ([each.adjacency(each.weights[kind]) for each in window] for kind in kinds)
        return [sum(rest, first) for first, *rest in matrices]

    def matrix(self, kind: str = "row", step: int = 0) -> sparse.csr_array:
        """The ``"row"``, ``"column"`` or ``"doubly"`` stochastic matrix of a step, with its failures and rounds.

        ``"balanced"`` gives the Laplacian.
        """
        planned = self.planned(step)
        known, topology = self._kind(kind, planned), self.surviving(planned, step)
        if self.rounds == 1:
            return topology.matrix(known)
        mixed, identity = self._in_rounds(topology.stochastic(known)), sparse.eye_array(self.nodes, format="csr")
        return topology.largest_in_weight * (identity - mixed) if known is Kind.BALANCED else mixed

    def spectral_gap(self, kind: str | None = None) -> float:
        """1 − |λ₂| of a mixing matrix, by default the row-stochastic one: the larger, the faster it mixes.

        For a list of graphs it is the mean gap per step over one turn. Failures are left out.
        A Laplacian counts as I − L/(2·largest in-weight).
        """
        turn = self._in_rounds(reduce(lambda before, matrix: matrix @ before, self._turn(kind)))
        return 1 - (1 - spectra.gap(turn)) ** (1 / len(self._cycle))

    def perron(self, kind: str = "row") -> np.ndarray:
        """The Perron vector, with sum 1: π with πᵀA = πᵀ for ``"row"``, v with Bv = v for ``"column"``."""
        if self.changing:
            raise InputError(f"{self} changes with the step, so it has no Perron vector. Ask a fixed network.")
        (matrix,) = self._turn(kind)
        return spectra.perron(matrix if kind == "column" else matrix.T.tocsr())

    def draw(self) -> "Figure":
        """A matplotlib figure of the graph. A changing one is drawn with the links of all its steps."""
        return drawing.draw(self._union, self.labels, self._positions, repr(self))

    @cached_property
    def fingerprint(self) -> str:
        """A description that differs between networks, for checkpoints and for processes to compare."""
        digest = hashlib.sha256()
        for topology in map(self.planned, range(8 if self._function else len(self._cycle))):
            weights = [topology.weights[kind] for kind in Kind if kind in topology.weights]
            for values in (topology.senders, topology.receivers, *(np.rint(w * 2**30) for w in weights)):
                digest.update(values.astype("<i8").tobytes())
        return f"{self}{f' seed={self.seed}' * links.is_random(self.link)} #{digest.hexdigest()[:8]}"

    def _kind(self, name: str, planned: Topology | None = None) -> Kind:
        kind = lookup("kind of weights", name, _KINDS)
        if reason := self.misfit(kind, planned=planned):
            raise InputError(f"{self} has no {kind.value} weights: {reason}.")
        return kind

    def _turn(self, name: str | None) -> list[sparse.csr_array]:
        if self._function:
            raise InputError("A function of the step has no fixed spectrum. Give a list of graphs instead.")
        kind = self._kind(name) if name else next(k for k in Kind if k in self._cycle[0].weights)
        return [topology.stochastic(kind) for topology in self._cycle]

    def _in_rounds(self, matrix: sparse.csr_array) -> sparse.csr_array:
        if self.rounds == 1:
            return matrix
        return fastest(matrix, self.rounds)(lambda _, y: matrix @ y, sparse.eye_array(self.nodes, format="csr"))


def as_network(network: Network | Graphs) -> Network:
    """Accept a ``Network``, or whatever one takes."""
    return network if isinstance(network, Network) else Network(network)
