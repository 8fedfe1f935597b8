"""One exchange with the neighbours, as modules that act on ``[nodes, …]`` tensors.

Each can be used alone for averaging. Every call is then one step of the network.

>>> from decentorch import graphs
>>> mix, values = PushSum(graphs.nearest_neighbour(6, 3)), torch.arange(6.0)
>>> for _ in range(100):
...     values = mix(values)
>>> values.round(decimals=3)
tensor([2.5000, 2.5000, 2.5000, 2.5000, 2.5000, 2.5000])
"""

import math
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from decentorch import spectra
from decentorch.errors import InputError
from decentorch.links import Differences, Link, reinterpret
from decentorch.matrices import product
from decentorch.network import Graphs, Network, as_network
from decentorch.routing import Route
from decentorch.topology import Kind, Topology
from decentorch.transport import Processes
from decentorch.wire import Copies, Mailbox, Wire

__all__ = ["ColumnStochastic", "DoublyStochastic", "Laplacian", "PerronEstimate", "PushSum", "RowStochastic"]


class Gossip(nn.Module):
    """One stream of messages. A method uses one module for each variable that it sends, once a step.

    Args:
        network: A ``Network`` or what one takes; in a method, the ``wire`` that ``init`` receives.
        exact: Bypass the network's link, for small values that must arrive unchanged.
    """

    kind: ClassVar[Kind]

    def __init__(self, network: Wire | Network | Graphs, *, exact: bool = False) -> None:
        super().__init__()
        self.alone = not isinstance(network, Wire)
        self.wire = network if isinstance(network, Wire) else Wire(as_network(network))
        self._require()
        link = None if exact else self.wire.network.link
        self.link = link.link if isinstance(link, Differences) else link
        self.gain = link.gain if isinstance(link, Differences) else 1.0
        self.copies = Copies() if isinstance(link, Differences) else None
        self.per_link = bool(self.copies) and self.wire.network.changing  # else all listeners share one copy
        self.unit: Tensor | None = None  # if set, each node codes its values in this unit, and sends it along
        self.mailbox = Mailbox(self.wire.transport) if isinstance(self.wire.transport, Processes) else None
        self._routes: WeakKeyDictionary[Topology, Route] = WeakKeyDictionary()
        self.started: list[tuple[Route, Tensor]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_routes"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_routes": WeakKeyDictionary()})

    @property
    def bytes_sent(self) -> int:
        """The payload bytes sent over all links so far."""
        return self.wire.bytes_sent

    def start(self, values: Tensor) -> None:
        """Send now what the next call will mix, so that the transfer overlaps the work in between."""
        if self.mailbox and not self.started:
            self.started.append(self._send(values, early=True))

    def cancel(self) -> None:
        """Let a started transfer end, and discard it."""
        if self.mailbox and self.started:
            self.started.clear()
            self.mailbox.collect(self.wire.step)

    def forward(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        """Mix the rows of ``values``, into ``out`` if given, which must not be ``values`` itself."""
        if not self.alone:
            return self.exchange(values, out)
        rows = _as_rows(values, self.wire)
        mixed = self.exchange(rows, None if out is None else out.view(rows.shape))
        self.wire.advance()
        return mixed.view(values.shape)

    def exchange(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        """The exchange itself, without hooks or checks."""
        route, own = self.started.pop() if self.started else self._send(values)
        self.wire.bytes_sent += route.links * math.prod(own.shape[1:]) * own.itemsize
        if self.link is None:
            out = product(route.own_weights, values, out)
        else:
            out = product(route.own_weights, self._received(own, route.own, values), out)
            if self.kind is not Kind.BALANCED:
                out += values
        if self.mailbox:
            heard = self.mailbox.collect(self.wire.step).to(values.device)
            if route.heard_weights is not None:
                out.flatten(1).addmm_(route.heard_weights, self._received(heard, route.heard, values).flatten(1))
        return out

    def _send(self, values: Tensor, early: bool = False) -> tuple[Route, Tensor]:
        wire = self.wire
        route = self._routes.get(wire.topology)
        if route is None or route.own_weights.dtype != values.dtype or route.own_weights.device != values.device:
            route = self._routes[wire.topology] = self._route(values)
        messages = values if self.link is None else self._encoded(self.link, values, route)
        if self.mailbox:
            self.mailbox.post(messages, route, wire.step, snapshot=early)
        return route, messages

    def _encoded(self, link: Link, values: Tensor, route: Route) -> Tensor:
        values = values if self.unit is None else values / self.unit
        values = values if route.sources is None else values.index_select(0, route.sources)
        packed = link.encode(values - self.copies.read(route.own, values) if self.copies else values)
        if self.unit is None:
            return packed
        units = self.unit[route.sources].expand(*values.shape[:-1], 1)
        return torch.cat([packed, reinterpret(units, packed.dtype)], -1)

    def _received(self, messages: Tensor, keys: np.ndarray, like: Tensor) -> Tensor:
        if self.link is None:
            return messages
        end = messages.shape[-1] - (self.unit is not None) * like.itemsize // messages.itemsize
        values = self.link.decode(messages[..., :end], like.shape[-1], like.dtype)
        values = self.copies.add(keys, values) if self.copies else values
        return values if self.unit is None else values * reinterpret(messages[..., end:], like.dtype)

    def _route(self, like: Tensor) -> Route:
        wire, laplacian = self.wire, self.kind is Kind.BALANCED
        self._require(wire.planned)
        gain = self.gain or (self.link.gain(like.shape[-1]) if self.link else 1.0)
        return Route(
            wire.topology,
            self.kind,
            wire.transport,
            like,
            per_link=self.per_link,
            diagonal=0.0 if laplacian or self.link is not None else 1.0,
            scale=-gain if laplacian else gain,
        )

    def _require(self, planned: Topology | None = None) -> None:
        if reason := self.wire.network.misfit(self.kind, lossy=bool(self.wire.absent), planned=planned):
            raise InputError(f"The network has no {self.kind.value} weights at step {self.wire.step}: {reason}.")

    def node_states(self) -> list[dict[int, Tensor]]:
        """For each local node, the copies that it keeps as a sender or as a listener, by message key."""
        nodes, n, planned = self.wire.transport.nodes, self.wire.network.nodes, self.wire.planned
        states: list[dict[int, Tensor]] = [{} for _ in nodes]
        if self.copies:
            for key, copy in zip(self.copies.keys.tolist(), self.copies.values, strict=True):
                sender, receiver = divmod(key, n)
                listeners = [receiver] if self.per_link else planned.receivers[planned.senders == sender].tolist()
                copy = copy.clone()
                for node in (sender, *listeners):
                    if node in nodes:
                        states[node - nodes.start][key] = copy
        return states

    def load_node_states(self, states: list[dict[int, Tensor]], like: Tensor) -> None:
        """Restore what ``node_states`` returned."""
        copies = dict(sorted({key: copy for state in states for key, copy in state.items()}.items()))
        if self.copies and copies:
            self.copies.keys, self.copies.values = np.array(list(copies)), torch.stack([*copies.values()]).to(like)


class RowStochastic(Gossip):
    """v ↦ Av. Repeated, all rows agree on a mean that is weighted by A's Perron vector."""

    kind = Kind.ROW


class ColumnStochastic(Gossip):
    """v ↦ Bv. The sum of the rows stays as it is."""

    kind = Kind.COLUMN


class DoublyStochastic(Gossip):
    """v ↦ Wv. Repeated, all rows agree on their mean."""

    kind = Kind.DOUBLY


class Laplacian(Gossip):
    """v ↦ L q(v), on a weight-balanced graph. The rows of the result sum to zero."""

    kind = Kind.BALANCED


class PushSum(nn.Module):
    """z ↦ B(w·z) / Bw, from w = 1. Repeated, all rows agree on their mean on any strongly connected digraph.

    A method works on the numerator in between: ``numerator``, then ``mix``, then ``ratio``.
    The weights w are float64, and bypass the link.
    """

    def __init__(self, network: Wire | Network | Graphs) -> None:
        super().__init__()
        self.alone = not isinstance(network, Wire)
        self.wire = network if isinstance(network, Wire) else Wire(as_network(network))
        self.mix, self._mix_weights = ColumnStochastic(self.wire), ColumnStochastic(self.wire, exact=True)
        self.weights = torch.ones(len(self.wire.transport.nodes), 1, dtype=torch.float64)

    @property
    def bytes_sent(self) -> int:
        """The payload bytes sent over all links so far."""
        return self.wire.bytes_sent

    def forward(self, values: Tensor) -> Tensor:
        """One step of push-sum averaging."""
        rows = self.numerator(_as_rows(values, self.wire).clone())
        mixed = self.ratio(self.mix(rows)).view(values.shape)
        if self.alone:
            self.wire.advance()
        return mixed

    def numerator(self, z: Tensor) -> Tensor:
        """z ↦ w·z, in place."""
        if self.weights.ndim != z.ndim or self.weights.device != z.device:
            self.weights = self.weights.to(z.device).view(-1, *[1] * (z.ndim - 1))
        weights = _by_node(self.weights, z)
        if self.mix.per_link:  # w·z never settles on a changing graph, so the copies have to follow z
            self.mix.unit = weights
        return z.mul_(weights)

    def ratio(self, x: Tensor) -> Tensor:
        """w⁺ = Bw, then x ↦ x/w⁺, in place."""
        self.weights = self._mix_weights.exchange(self.weights, torch.empty_like(self.weights))
        return x.div_(_by_node(self.weights, x))

    def node_states(self) -> list[Any]:
        """Each local node's weight and copies."""
        return [[w.clone(), copies] for w, copies in zip(self.weights, self.mix.node_states(), strict=True)]

    def load_node_states(self, states: list[Any], like: Tensor) -> None:
        """Restore what ``node_states`` returned."""
        self.weights = torch.stack([weight for weight, _ in states]).to(like.device)
        self.mix.load_node_states([copies for _, copies in states], like)


class PerronEstimate(nn.Module):
    """d_k, the diagonal of A^k, which nodes learn by v⁺ = Av from v₀ = I. It tends to A's Perron vector.

    v is float64, and has n columns. With ``exact``, the limit is computed from the network instead.
    """

    def __init__(self, wire: Wire, *, exact: bool = False) -> None:
        super().__init__()
        nodes, n = wire.transport.nodes, wire.network.nodes
        self.first, self.mix = nodes.start, None if exact else RowStochastic(wire, exact=True)
        if exact:
            present = np.flatnonzero(wire.network.present(wire.absent))
            vector = np.ones(n)
            if not wire.absent or not wire.network.cut_without(wire.absent):
                vector[present] = spectra.perron(wire.topology.matrix(Kind.ROW)[present][:, present].T.tocsr())
            self.v = torch.from_numpy(vector[nodes.start : nodes.stop])
        else:
            self.v = torch.from_numpy(np.eye(len(nodes), n, nodes.start))

    def forward(self, like: Tensor) -> Tensor:
        """Return d_k, shaped to divide ``like``, and go on to k + 1."""
        if self.v.device != like.device:
            self.v = self.v.to(like.device)
        if self.mix is None:
            return _by_node(self.v, like)
        diagonal = _by_node(self.v.diagonal(self.first).clone(), like)
        self.v.copy_(self.mix(self.v))
        return diagonal

    def node_states(self) -> list[Tensor]:
        """Each local node's row of v."""
        return [row.clone() for row in self.v]

    def load_node_states(self, states: list[Tensor], like: Tensor) -> None:
        """Restore what ``node_states`` returned."""
        self.v = torch.stack(states).to(like.device)


def _by_node(values: Tensor, like: Tensor) -> Tensor:
    values = values if values.ndim == like.ndim else values.view(-1, *[1] * (like.ndim - 1))
    return values if values.dtype is like.dtype else values.to(like.dtype)


def _as_rows(values: Tensor, wire: Wire) -> Tensor:
    values = torch.as_tensor(values)
    if values.shape[:1] != (len(wire.transport.nodes),) or not values.is_floating_point():
        raise InputError(
            f"Cannot mix a {values.dtype} tensor of shape {tuple(values.shape)}. "
            f"Give floating-point values with one row for each of the {len(wire.transport.nodes)} nodes."
        )
    return values.reshape(len(values), -1)
