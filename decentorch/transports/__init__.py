"""Move tensors between nodes: within one process, or within one process group."""

from decentorch.transports.base import TIMEOUT, Remote, Transport
from decentorch.transports.job import connect, local_nodes, processes

__all__ = ["TIMEOUT", "Remote", "Transport", "connect", "local_nodes", "processes"]
