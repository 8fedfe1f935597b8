"""Read a user's samples and graphs from files as people save them. The rules are in docs/files.md."""

from decentorch.files.graphs import read_graph, read_weights
from decentorch.files.samples import Samples, read_samples

__all__ = ["Samples", "read_graph", "read_samples", "read_weights"]
