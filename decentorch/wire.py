"""What the gossip modules of one run share, and what each keeps between exchanges."""

import numpy as np
import torch
from torch import Tensor

from decentorch.network import Network
from decentorch.routing import Route
from decentorch.transport import Pending, Processes, Transport


class Wire:
    """A network in use: the step that it has reached, the nodes that are away, and the bytes sent so far."""

    def __init__(self, network: Network, transport: Transport | None = None) -> None:
        self.network, self.transport = network, transport or Transport(network.nodes)
        self.bytes_sent = 0
        self.absent: frozenset[int] = frozenset()
        self.seek(0)

    def seek(self, step: int) -> None:
        """Go to a step and find its links."""
        self.planned = self.network.planned(step)
        self.topology = self.network.surviving(self.planned, step, self.absent)
        self.step = step

    def advance(self) -> None:
        """Go to the next step."""
        if self.network.changing:
            self.seek(self.step + 1)
        else:
            self.step += 1


class Mailbox:
    """The reusable buffers of one stream of messages between processes: one packet for each neighbour."""

    def __init__(self, transport: Processes) -> None:
        self.transport = transport
        self._buffers: dict[int | None, Tensor] = {}
        self._pending: Pending = []

    def post(self, messages: Tensor, route: Route, step: int, *, snapshot: bool) -> None:
        """Start sending the own messages and receiving the others. Without ``snapshot`` they must not change."""
        outgoing, ready = {}, not snapshot and messages.is_contiguous() and messages.device == self.transport.device
        for peer, rows in route.sends.items():
            if ready and len(rows) == len(messages):
                outgoing[peer] = messages
            else:
                outgoing[peer] = self._buffer(peer, len(rows), messages)
                for place, row in enumerate(rows):
                    outgoing[peer][place] = messages[row]
        self._heard = self._buffer(None, len(route.heard), messages)
        incoming = {peer: self._heard[stretch] for peer, stretch in route.receives.items()}
        self._pending = self.transport.post(outgoing, incoming, step)

    def collect(self, step: int) -> Tensor:
        """Wait for the messages of the other processes."""
        pending, self._pending = self._pending, []
        self.transport.wait(pending, step)
        return self._heard

    def _buffer(self, name: int | None, rows: int, like: Tensor) -> Tensor:
        if name not in self._buffers or len(self._buffers[name]) < rows:
            self._buffers[name] = like.new_empty(rows, *like.shape[1:], device=self.transport.device)
        return self._buffers[name][:rows]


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
