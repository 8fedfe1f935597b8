"""An asynchronous network: who works at a step, and when each message arrives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from decentorch.errors import InputError, positive, whole
from decentorch.topology.edges import Topology


@dataclass(frozen=True)
class Timing:
    """All draws depend on the seed and the step alone, so a resumed run meets the same."""

    delay: int
    loss: float
    activity: float | tuple[float, ...]
    seed: int
    links: Topology = field(repr=False)
    _drawn: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False, compare=False)

    def __str__(self) -> str:
        given = {"delay": self.delay, "loss": self.loss, "activity": self.activity != 1 and self.activity}
        return ", ".join(f"{name}={value}" for name, value in given.items() if value)

    def awake(self, step: int) -> np.ndarray:
        """A mask of the nodes that work."""
        return self._draw(step)[0]

    def arriving(self, step: int) -> np.ndarray:
        """For each link, the step at which the newest message that arrives now was sent, or −1."""
        sent = np.full(len(self.links.senders), -1)
        for earlier in range(max(0, step - self.delay), step + 1):
            sent[self._draw(earlier)[1] == step] = earlier
        return sent

    def _draw(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Who is awake, and at which step each link's message will arrive, or −1."""
        if step not in self._drawn:
            rng, senders = np.random.default_rng([self.seed, step, 1]), self.links.senders
            awake = rng.random(self.links.nodes) < self.activity
            due = step + rng.integers(self.delay + 1, size=len(senders))
            if len(self._drawn) > 2 * self.delay + 2:
                del self._drawn[max(self._drawn, key=lambda other: abs(other - step))]
            self._drawn[step] = awake, np.where(awake[senders] & (rng.random(len(senders)) >= self.loss), due, -1)
        return self._drawn[step]


def timing_of(links: Topology, seed: int, delay: Any, loss: Any, activity: Any) -> Timing | None:
    """Check the user's figures. None stands for a synchronous network."""
    if positive("loss", loss, or_zero=True) >= 1:
        raise InputError(f"loss={loss!r} would lose every message. Give a chance below 1, such as 0.3.")
    chances = [positive("activity", each) for each in np.ravel(activity).tolist()]
    if (np.ndim(activity) and len(chances) != links.nodes) or max(chances) > 1:
        raise InputError(f"activity={activity!r} does not fit. Give a chance of at most 1, or {links.nodes} of them.")
    if not (whole("delay", delay, 0) or loss or min(chances) < 1):
        return None
    return Timing(int(delay), float(loss), tuple(chances) if len(set(chances)) > 1 else chances[0], seed, links)
