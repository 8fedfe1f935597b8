"""Turn one step's links into one process's part of an exchange: what to send, expect and add up.

A message has the key ``sender·n + receiver`` if it is meant for one link, and ``sender·n + sender`` if all
who hear that sender get the same one.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from decentorch.topology import Kind, Topology
from decentorch.transport import Transport


def csr(rows: np.ndarray, columns: np.ndarray, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A sparse torch matrix from entries that are sorted by row."""
    starts = np.searchsorted(rows, np.arange(shape[0] + 1))
    indices = (torch.from_numpy(each.astype(np.int32)).to(values.device) for each in (starts, columns))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # torch calls its CSR support a beta
        return torch.sparse_csr_tensor(next(indices), next(indices), values, shape, check_invariants=False)


def _matrix(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int], like: Tensor) -> Tensor:
    """Dense if it is well filled or the product is tiny, since a sparse product costs more to start."""
    cells = shape[0] * shape[1]
    if len(values) >= 0.4 * cells or cells * like[0].numel() < 40_000 or like.itemsize < 4:
        dense = np.zeros(shape)
        dense[rows, columns] = values
        return torch.from_numpy(dense).to(like)
    order = np.lexsort((columns, rows))
    return csr(rows[order], columns[order], torch.from_numpy(values[order]).to(like), shape)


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
            return _matrix(rows - first, np.searchsorted(messages, columns), values, (held, len(messages)), like)

        inner, outer = ((receivers[mask], keys[mask], weights[mask]) for mask in (into & out, into & ~out))
        self.own_weights = gather(self.own, *map(np.append, inner, kept))
        self.heard_weights = gather(self.heard, *outer) if len(self.heard) else None

        self.sends: dict[int, Tensor] = {}
        self.receives: dict[int, slice] = {}
        if held < n:
            peers, leaving = np.searchsorted(transport.bounds, receivers[out & ~into], "right") - 1, keys[out & ~into]
            for peer in np.unique(peers).tolist():
                wanted = np.searchsorted(self.own, np.unique(leaving[peers == peer]))
                self.sends[peer] = torch.from_numpy(wanted).to(like.device)
            starts = np.searchsorted(self.heard // n, transport.bounds)
            for peer in np.flatnonzero(np.diff(starts)).tolist():
                self.receives[peer] = slice(starts[peer], starts[peer + 1])
