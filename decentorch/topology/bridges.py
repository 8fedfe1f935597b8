"""New links around lost nodes, which keep the rest strongly connected."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from decentorch.topology.edges import Kind, Topology


def around(adjacency: sparse.csr_array, present: np.ndarray) -> sparse.csr_array:
    """Link those who sent into each patch of lost nodes to those who heard from it, as [receiver, sender]."""
    lost = np.flatnonzero(~present)
    _, patch = csgraph.connected_components(adjacency[lost][:, lost], connection="weak")
    patches = sparse.csr_array((np.ones(len(lost)), (lost, patch)), shape=(len(present), len(lost)))
    stays = sparse.diags_array(present.astype(float))
    links = (stays @ adjacency @ patches) @ (patches.T @ adjacency @ stays)
    return sparse.csr_array(links - sparse.diags_array(links.diagonal()) > 0, dtype=float)


def bridged(surviving: Topology, planned: Topology, bridges: sparse.csr_array) -> Topology:
    """Add the bridges. A node shares out evenly, between them and itself, the weight that its links leave over."""
    n, (receivers, senders) = surviving.nodes, bridges.nonzero()
    keys = np.append(surviving.senders * n + surviving.receivers, senders.astype(np.int64) * n + receivers)
    links, place = np.unique(keys, return_inverse=True)
    weights = {}
    for kind, old in surviving.weights.items():
        stochastic = kind is not Kind.BALANCED or planned.weights[kind] is planned.weights.get(Kind.DOUBLY)
        spare = (1.0 if stochastic else planned.largest_in_weight) - surviving.load(kind)
        to_hear = (spare / (1 + np.bincount(receivers, minlength=n)))[receivers]
        to_send = (spare / (1 + np.bincount(senders, minlength=n)))[senders]
        new = to_hear if kind is Kind.ROW else to_send if kind is Kind.COLUMN else np.minimum(to_hear, to_send)
        weights[kind] = np.bincount(place, np.append(old, new.clip(min=0)))
    return Topology(n, *np.divmod(links, n), weights)
