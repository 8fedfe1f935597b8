"""The second piece of an exchange: turn values into messages, and messages back into values."""

import numpy as np
import torch
from torch import Tensor

from decentorch.gossip.wire import Wire
from decentorch.links import Differences, Link, reinterpret


class Copies:
    """The copies v̂ of difference coding, one for each message key that this process has sent or heard."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, dtype=np.int64)
        self.values = torch.zeros(0)

    def read(self, keys: np.ndarray, like: Tensor) -> Tensor:
        """The copies for these sorted keys. One that is new starts at zero."""
        if not len(self.keys):
            self.values = like.new_zeros(0, *like.shape[1:])
        if np.array_equal(keys, self.keys):
            return self.values
        if len(union := np.union1d(self.keys, keys)) > len(self.keys):
            known, values = self.keys, self.values
            self.keys, self.values = union, like.new_zeros(len(union), *like.shape[1:])
            self.values[self._rows(known)] = values
        return self.values.index_select(0, self._rows(keys))

    def add(self, keys: np.ndarray, change: Tensor) -> Tensor:
        """Add what a link delivered, and return the new copies."""
        values = self.read(keys, change).add_(change)
        if values is not self.values:
            self.values.index_copy_(0, self._rows(keys), values)
        return values

    def _rows(self, keys: np.ndarray) -> Tensor:
        return torch.from_numpy(np.searchsorted(self.keys, keys)).to(self.values.device)


class Coding:
    """Values travel as they are. This is also the base of the codings that change them.

    Attributes:
        lossy: Whether a message can decode to other values than went in.
        copies: What both ends of a link remember of it, if anything.
        per_link: Whether each link gets a message of its own. Otherwise all who hear a node get the same.
        unit: If set, each node codes its values in this unit, and sends it along.
    """

    lossy = per_link = False
    copies: Copies | None = None
    unit: Tensor | None = None

    def gain(self, size: int) -> float:
        """The factor on the weights, for messages of this many values."""
        return 1.0

    def encode(self, values: Tensor, keys: np.ndarray, sources: Tensor | None) -> Tensor:
        """The messages with these keys. ``sources`` has the row behind each, unless there is one a row."""
        return values

    def decode(self, messages: Tensor, keys: np.ndarray, like: Tensor) -> Tensor:
        """What the listeners make of the messages. Call it once for each, since it may change the copies."""
        return messages

    def node_states(self, wire: Wire) -> list[dict[int, Tensor]]:
        """For each local node, the copies that it keeps as a sender or as a listener, by message key."""
        return [{} for _ in wire.transport.nodes]

    def load_node_states(self, states: list[dict[int, Tensor]], like: Tensor) -> None:
        """Restore what ``node_states`` returned."""


class ValueCoding(Coding):
    """The link carries q(v)."""

    lossy = True

    def __init__(self, link: Link) -> None:
        self.link = link

    def encode(self, values: Tensor, keys: np.ndarray, sources: Tensor | None) -> Tensor:
        return self.link.encode(values)

    def decode(self, messages: Tensor, keys: np.ndarray, like: Tensor) -> Tensor:
        return self.link.decode(messages, like.shape[-1], like.dtype)


class DifferenceCoding(Coding):
    """The link carries q(v − v̂), which both ends add to their copy v̂."""

    lossy = True
    copies: Copies

    def __init__(self, differences: Differences, *, per_link: bool) -> None:
        self.link, self._gain, self.per_link, self.copies = differences.link, differences.gain, per_link, Copies()

    def gain(self, size: int) -> float:
        return self._gain or self.link.gain(size)

    def encode(self, values: Tensor, keys: np.ndarray, sources: Tensor | None) -> Tensor:
        values = values if self.unit is None else values / self.unit
        values = values if sources is None else values.index_select(0, sources)
        packed = self.link.encode(values - self.copies.read(keys, values))
        if self.unit is None:
            return packed
        units = self.unit[sources].expand(*values.shape[:-1], 1)
        return torch.cat([packed, reinterpret(units, packed.dtype)], -1)

    def decode(self, messages: Tensor, keys: np.ndarray, like: Tensor) -> Tensor:
        end = messages.shape[-1] - (self.unit is not None) * like.itemsize // messages.itemsize
        values = self.copies.add(keys, self.link.decode(messages[..., :end], like.shape[-1], like.dtype))
        return values if self.unit is None else values * reinterpret(messages[..., end:], like.dtype)

    def node_states(self, wire: Wire) -> list[dict[int, Tensor]]:
        nodes, planned, states = wire.transport.nodes, wire.planned, super().node_states(wire)
        for key, copy in zip(self.copies.keys.tolist(), self.copies.values, strict=True):
            sender, receiver = divmod(key, wire.network.nodes)
            listeners = [receiver] if self.per_link else planned.receivers[planned.senders == sender].tolist()
            copy = copy.clone()
            for node in (sender, *listeners):
                if node in nodes:
                    states[node - nodes.start][key] = copy
        return states

    def load_node_states(self, states: list[dict[int, Tensor]], like: Tensor) -> None:
        if copies := dict(sorted({key: copy for state in states for key, copy in state.items()}.items())):
            self.copies.keys, self.copies.values = np.array(list(copies)), torch.stack([*copies.values()]).to(like)


def coding_for(wire: Wire, *, exact: bool) -> Coding:
    """The coding that the network's link asks for. A listener that misses a step needs a copy of its own."""
    link = None if exact else wire.network.link
    if isinstance(link, Differences):
        return DifferenceCoding(link, per_link=wire.network.changing)
    return Coding() if link is None else ValueCoding(link)
