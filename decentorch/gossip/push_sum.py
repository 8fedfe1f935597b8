"""Averaging with column-stochastic weights alone."""

from typing import Any

import torch
from torch import Tensor, nn

from decentorch.gossip.exchange import ColumnStochastic, as_rows, by_node
from decentorch.gossip.wire import Wire
from decentorch.network import Graphs, Network, as_network
from decentorch.tools.devices import precise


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
        self.weights = torch.ones(len(self.wire.transport.nodes), 1, dtype=torch.float64, device="cpu")

    @property
    def bytes_sent(self) -> int:
        """The payload bytes sent over all links so far."""
        return self.wire.bytes_sent

    def forward(self, values: Tensor) -> Tensor:
        """One step of push-sum averaging."""
        rows = self.numerator(as_rows(values, self.wire).clone())
        mixed = self.ratio(self.mix(rows)).view(values.shape)
        if self.alone:
            self.wire.advance()
        return mixed

    def w(self, like: Tensor) -> Tensor:
        """The weights, shaped and typed to scale the rows of ``like``."""
        if self.weights.ndim != like.ndim or self.weights.device != like.device:
            self.weights = self.weights.to(precise(like.device)).view(-1, *[1] * (like.ndim - 1))
        return by_node(self.weights, like)

    def numerator(self, z: Tensor) -> Tensor:
        """z ↦ w·z, in place."""
        weights = self.w(z)
        if self.mix.coding.per_link:  # w·z never settles on a changing graph, so the copies have to follow z
            self.mix.coding.unit = weights
        self._next = self._mix_weights.exchange(self.weights, torch.empty_like(self.weights))
        return z.mul_(weights)

    def ratio(self, x: Tensor) -> Tensor:
        """w⁺ = Bw, then x ↦ x/w⁺, in place."""
        if not self.wire.transport.cut_off:  # if x could not be mixed, w must not be either
            self.weights = self._next
        return x.div_(by_node(self.weights, x))

    def node_states(self) -> list[Any]:
        """Each local node's weight and copies."""
        more = [self._mix_weights.node_states()] if self.wire.network.timing else []  # weights that are under way
        return [[w.clone(), *rest] for w, *rest in zip(self.weights, self.mix.node_states(), *more, strict=True)]

    def load_node_states(self, states: list[Any], like: Tensor) -> None:
        """Restore what ``node_states`` returned."""
        self.weights = torch.stack([state[0] for state in states]).to(precise(like.device))
        self.mix.load_node_states([state[1] for state in states], like)
        if self.wire.network.timing:
            self._mix_weights.load_node_states([state[2] for state in states], like)
