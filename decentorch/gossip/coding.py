"""The second piece of an exchange: turn values into messages, and messages back into values."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentorch.gossip.wire import Wire
from decentorch.links import CACHED, Differences, Link, LogBits, RandomLink
from decentorch.tools.bits import reinterpret
from decentorch.transports import Remote

_LONG = 16_384  # values in a row, from which it is quicker to take rows one by one than to gather them


class Copies:
    """The copies v̂ of difference coding, one for each message key that this process has sent or heard."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, dtype=np.int64)
        self.values = torch.zeros(0)

    def of_all(self, keys: np.ndarray, like: Tensor) -> Tensor:
        """The copies themselves, if these keys are all that there are."""
        rows = self._rows(keys, like)
        return self.values[rows]

    def differences(self, values: Tensor, keys: np.ndarray, sources: Tensor | None, out: Tensor) -> Tensor:
        """v − v̂ for these sorted keys. A copy that is new starts at zero."""
        rows = self._rows(keys, values)
        if sources is None:
            return torch.sub(values, self.values[rows], out=out)
        if math.prod(values.shape[1:]) < _LONG:
            return torch.sub(values[sources], self.values[rows], out=out)
        for source, row, each in zip(sources.tolist(), np.arange(len(self.keys))[rows], out, strict=True):
            torch.sub(values[source], self.values[row], out=each)
        return out

    def add(self, keys: np.ndarray, change: Tensor, out: Tensor) -> Tensor:
        """Add what a link delivered, and return the new copies. They are put in ``out`` unless they lie together."""
        rows = self._rows(keys, change)
        if isinstance(rows, slice):
            return self.values[rows].add_(change)
        index = torch.from_numpy(rows).to(change.device)
        return torch.index_select(self.values.index_add_(0, index, change), 0, index, out=out)

    def _rows(self, keys: np.ndarray, like: Tensor) -> Any:
        """Where the copies lie: a slice if it is one stretch, and otherwise an array."""
        if len(keys) and np.array_equal(keys, self.keys):
            return slice(None)
        rows = np.searchsorted(self.keys, keys)
        if not len(self.keys) or not np.array_equal(self.keys.take(rows, mode="clip"), keys):
            union = np.union1d(self.keys, keys)
            grown = like.new_zeros(len(union), *like.shape[1:])
            if len(self.keys):
                grown[np.searchsorted(union, self.keys)] = self.values
            self.keys, self.values = union, grown
            rows = np.searchsorted(union, keys)
        return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < len(rows) else rows


class Coding:
    """Values travel as they are. This is also the base of the codings that change them.

    Attributes:
        lossy: Whether a message can decode to other values than went in.
        copies: What both ends of a link remember of it, if anything.
        per_link: Whether each link gets a message of its own. Otherwise all who hear a node get the same.
        unit: If set, each node codes its values in this unit, and sends it along.
        stream: Sets its random draws apart from those of a step's other exchanges.
    """

    lossy = per_link = False
    copies: Copies | None = None
    unit: Tensor | None = None
    stream = 0

    def gain(self, size: int) -> float:
        """The factor on the weights, for messages of this many values."""
        return 1.0

    def nbytes(self, messages: Tensor, like: Tensor) -> int:
        """What one of the messages counts as."""
        return math.prod(messages.shape[1:]) * messages.itemsize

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

    def __init__(self, link: Link, wire: Wire) -> None:
        self.link, self._wire = link, wire

    def encode(self, values: Tensor, keys: np.ndarray, sources: Tensor | None) -> Tensor:
        return _encoded(self.link, values, keys, self._wire, self.stream)

    def decode(self, messages: Tensor, keys: np.ndarray, like: Tensor) -> Tensor:
        return self.link.decode(messages, like.shape[-1], like.dtype)


class DifferenceCoding(Coding):
    """The link carries q(v − v̂), which both ends add to their copy v̂."""

    lossy = True
    copies: Copies

    def __init__(self, differences: Differences, wire: Wire) -> None:
        self.link, self._gain, self.copies = differences.link, differences.gain, Copies()
        self._wire, self.per_link, self._room = wire, wire.network.changing, torch.zeros(0)

    def gain(self, size: int) -> float:
        return self._gain or self.link.gain(size)

    def encode(self, values: Tensor, keys: np.ndarray, sources: Tensor | None) -> Tensor:
        values = values.detach() if self.unit is None else values.detach() / self.unit
        packed = self._packed(self.copies.differences(values, keys, sources, self._rows(len(keys), values)), keys)
        if self.unit is None:
            return packed
        units = self.unit[sources].expand(*packed.shape[:-1], 1)
        return torch.cat([packed, reinterpret(units, packed.dtype)], -1)

    def decode(self, messages: Tensor, keys: np.ndarray, like: Tensor) -> Tensor:
        end = messages.shape[-1] - (self.unit is not None) * like.itemsize // messages.itemsize
        values = self.copies.add(keys, self._unpacked(messages[..., :end], like), self._rows(len(keys), like))
        return values if self.unit is None else values * reinterpret(messages[..., end:], like.dtype)

    def _packed(self, differences: Tensor, keys: np.ndarray) -> Tensor:
        packed = _encoded(self.link, differences, keys, self._wire, self.stream)
        shared = packed.untyped_storage().data_ptr() == differences.untyped_storage().data_ptr()
        return packed.clone() if shared else packed  # the room is used again while the message travels

    def _unpacked(self, packed: Tensor, like: Tensor) -> Tensor:
        return self.link.decode(packed, like.shape[-1], like.dtype)

    def _rows(self, count: int, like: Tensor) -> Tensor:
        """Work space. Allocating it anew would cost more than all that is done in it."""
        room = self._room
        if len(room) < count or (room.shape[1:], room.dtype, room.device) != (like.shape[1:], like.dtype, like.device):
            self._room = like.new_empty(count, *like.shape[1:])
        return self._room[:count]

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


class PackedBits(DifferenceCoding):
    """``LogBits`` between processes. A sender need not unpack its own messages, since it has just rounded them."""

    link: LogBits

    def _packed(self, differences: Tensor, keys: np.ndarray) -> Tensor:
        self._own = self.link.encode(differences, arrived=differences), differences
        return self._own[0]

    def _unpacked(self, packed: Tensor, like: Tensor) -> Tensor:
        return self._own[1] if packed.is_set_to(self._own[0]) else super()._unpacked(packed, like)


class UnpackedBits(DifferenceCoding):
    """``LogBits`` within one process, where the values that would arrive can stand in for the bits."""

    link: LogBits

    def nbytes(self, messages: Tensor, like: Tensor) -> int:
        each = self.link.nbytes(like.shape[-1], like.dtype) + (self.unit is not None) * like.itemsize
        return each * math.prod(like.shape[1:-1])

    def encode(self, values: Tensor, keys: np.ndarray, sources: Tensor | None) -> Tensor:
        if self.per_link:
            return super().encode(values, keys, sources)
        # With one copy a node, a few rows at a time are brought up to date here, while they are in the cache.
        copies, count = self.copies.of_all(keys, values), max(1, CACHED // values[0].numel())
        for rows, copy in zip(values.detach().split(count), copies.split(count), strict=True):
            copy.add_(self.link.round_(torch.sub(rows, copy, out=self._rows(len(rows), rows))))
        return copies

    def decode(self, messages: Tensor, keys: np.ndarray, like: Tensor) -> Tensor:
        return super().decode(messages, keys, like) if self.per_link else messages

    def _packed(self, differences: Tensor, keys: np.ndarray) -> Tensor:
        return self.link.round_(differences)

    def _unpacked(self, packed: Tensor, like: Tensor) -> Tensor:
        return packed


def coding_for(wire: Wire, *, exact: bool) -> Coding:
    """The coding that the network's link asks for. A listener that misses a step needs a copy of its own."""
    link = None if exact else wire.network.link
    if isinstance(link, Differences):
        bits = PackedBits if isinstance(wire.transport, Remote) else UnpackedBits
        return (bits if type(link.link) is LogBits else DifferenceCoding)(link, wire)
    return Coding() if link is None else ValueCoding(link, wire)


def _encoded(link: Link, values: Tensor, keys: np.ndarray, wire: Wire, stream: int) -> Tensor:
    """A random link's draws depend on the seed, the step, the stream and the message, and not on the process."""
    if not isinstance(link, RandomLink):
        return link.encode(values)
    draws = np.empty((len(keys), *[1] * (values.ndim - 2), values.shape[-1]), dtype=np.float32)
    for key, row in zip(keys.tolist(), draws, strict=True):
        np.random.default_rng([wire.network.seed, wire.step, 2, stream, key]).random(out=row, dtype=np.float32)
    return link.encode_with(values, torch.from_numpy(draws).to(values.device).expand_as(values))
