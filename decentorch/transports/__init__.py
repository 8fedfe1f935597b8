"""Move tensors between nodes: within one process, within one process group, or link by link between peers."""

from decentorch.transports.base import TIMEOUT, Transport
from decentorch.transports.job import connect, local_nodes, processes
from decentorch.transports.remote import Remote

__all__ = ["TIMEOUT", "Remote", "Transport", "connect", "local_nodes", "processes"]
