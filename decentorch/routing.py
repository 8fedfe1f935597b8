"""Turn one step's links into one process's part of an exchange: what to send, expect and add up.

A message has the key ``sender·n + receiver`` if it is meant for one link, and ``sender·n + sender`` if all
who hear that sender get the same one.
"""

import numpy as np
import torch
from torch import Tensor

from decentorch.matrices import matrix_for
from decentorch.topology import Kind, Topology
from decentorch.transport import Transport


class Route:
    """One exchange as one process sees it, for the matrix ``diagonal·I + scale·(M − I)``.

    Attributes:
        links: How many links carry a message, in the whole network.
        own, heard: The keys of the messages that this process makes, and of those that others send it.
        sources: The local node behind each own message, or None if there is one message a node.
        sends: For each peer, which own messages it gets.
        receives: For each peer, the stretch of heard messages that it fills.
        own_weights, heard_weights: What each message adds to each local node.
    """

    def __init__(
        self,
        topology: Topology,
        kind: Kind,
        transport: Transport,
        like: Tensor,
        *,
        per_link: bool,
        diagonal: float,
        scale: float,
    ) -> None:
        n, live = topology.nodes, topology.weights[kind] > 0
        senders, receivers = topology.senders[live], topology.receivers[live]
        weights, keys = scale * topology.weights[kind][live], senders * n + (receivers if per_link else senders)
        first, held = transport.nodes.start, len(transport.nodes)
        nodes = np.arange(first, first + held)
        out, into = (senders >= first) & (senders < first + held), (receivers >= first) & (receivers < first + held)

        if per_link and kind is not Kind.ROW:  # a sender parts with just what each link delivers
            kept = senders[out], keys[out], -weights[out]
        else:
            kept = nodes, nodes * n + nodes, diagonal - scale * topology.load(kind)[nodes]
        self.links = len(senders)
        self.own, self.heard = np.union1d(kept[1], keys[out]), np.unique(keys[into & ~out])
        self.sources = torch.from_numpy(self.own // n - first).to(like.device) if per_link else None

        def gather(messages: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Tensor:
            return matrix_for(rows - first, np.searchsorted(messages, columns), values, (held, len(messages)), like)

        inner, outer = ((receivers[mask], keys[mask], weights[mask]) for mask in (into & out, into & ~out))
        self.own_weights = gather(self.own, *map(np.append, inner, kept))
        self.heard_weights = gather(self.heard, *outer) if len(self.heard) else None

        self.sends: dict[int, list[int]] = {}
        self.receives: dict[int, slice] = {}
        if held < n:
            peers, leaving = np.searchsorted(transport.bounds, receivers[out & ~into], "right") - 1, keys[out & ~into]
            for peer in np.unique(peers).tolist():
                self.sends[peer] = np.searchsorted(self.own, np.unique(leaving[peers == peer])).tolist()
            starts = np.searchsorted(self.heard // n, transport.bounds)
            for peer in np.flatnonzero(np.diff(starts)).tolist():
                self.receives[peer] = slice(starts[peer], starts[peer + 1])
