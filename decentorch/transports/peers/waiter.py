"""A wait for gloo's transfers that can be given up.

If a connection closes while a packet is half read or queued to be written, gloo never ends the wait for it. So a
thread does the waiting, and is left behind in that case.
"""

import threading
from queue import Empty, SimpleQueue

from decentorch.transports.base import Pending
from decentorch.transports.remote import FOREVER


class Waiter(threading.Thread):
    """Waits for one list of transfers after the other.

    Attributes:
        rank: The other end of the transfer that it is waiting for.
    """

    def __init__(self) -> None:
        super().__init__(daemon=True, name="decentorch waiter")
        self.rank = -1
        self._work: SimpleQueue[Pending | None] = SimpleQueue()
        self._done: SimpleQueue[bool] = SimpleQueue()
        self.start()

    def begin(self, pending: Pending | None) -> None:
        """Hand it transfers to wait for, or None to end it."""
        self._work.put(pending)

    def outcome(self, seconds: float) -> bool | None:
        """Whether they succeeded, or None if they are still under way after so long."""
        try:
            return self._done.get(timeout=seconds)
        except Empty:
            return None

    def run(self) -> None:
        while pending := self._work.get():
            try:
                while pending:
                    self.rank = pending[0][0]
                    pending.pop(0)[1].wait(FOREVER)
            except RuntimeError:
                self._done.put(False)
                return
            self._done.put(True)
