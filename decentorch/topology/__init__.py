"""What a ``Network`` is made of: the weighted links of one step, their spectra and their picture."""

from decentorch.topology.edges import Kind, Topology, cut, links_of, node_labels

__all__ = ["Kind", "Topology", "cut", "links_of", "node_labels"]
