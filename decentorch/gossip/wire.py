"""What the gossip modules of one run share."""

from decentorch.network import Network
from decentorch.transports import Transport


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
