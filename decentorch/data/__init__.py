"""Data sets, their division among the nodes, and batches of ``[nodes, batch, …]``."""

from decentorch.data.loader import Loader
from decentorch.data.mnist import mnist
from decentorch.data.shards import draw_labels, partition

__all__ = ["Loader", "draw_labels", "mnist", "partition"]
