"""EXTRA and NIDS: exact methods that send one vector a step, with W̃ = (I + W)/2.

Both are written with a running correction c in place of the last iterate and gradient. Where step sizes
differ by node, I − W is scaled by r = α/max α, as the NIDS paper does; unscaled, the optimum would shift.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentorch.algorithms import hazards
from decentorch.algorithms.base import Algorithm, Needs, Step, minus
from decentorch.gossip import DoublyStochastic
from decentorch.gossip.wire import Wire
from decentorch.network import Network


class State(NamedTuple):
    W: DoublyStochastic
    c: Tensor


class Corrected(Algorithm):
    """What EXTRA and NIDS share."""

    needs = Needs(doubly=True, fixed="its correction is built for one matrix W")

    def init(self, x: Tensor, wire: Wire) -> State:
        return State(DoublyStochastic(wire), torch.zeros_like(x))

    def pull(self, W: DoublyStochastic, x: Tensor, step: Step) -> Tensor:
        """r(W − I)x, which is twice r(W̃ − I)x."""
        return W(x, out=step.scratch).sub_(x).mul_(step.relative_lr)

    def hazards(self, network: Network, momentum: float) -> Iterator[str]:
        if hazards.unstable(network, "doubly", lambda value, _: (1 + value, (1 + value) / 2), np.zeros(1)).any():
            yield (
                f"{self.name} is made for symmetric weights, and cannot reach consensus on {network} at small "
                "steps. Use an undirected graph, or a method such as push_pull."
            )


class EXTRA(Corrected):
    """x¹ = Wx⁰ − αg⁰;  x⁺ = (I + W)x − W̃x⁻ − α(g − g⁻). Shi, Ling, Wu and Yin, 2015."""

    def update(self, x: Tensor, g: Tensor, state: State, step: Step) -> None:
        W, c = state  # c = Σ (W − W̃)x over the earlier steps
        pull = self.pull(W, x, step)
        minus(x.add_(pull), step.lr, g, out=x).add_(c)  # x⁺ = Wx − αg + c
        c.add_(pull, alpha=0.5)  # c⁺ = c + (W − W̃)x

    def send_early(self, x: Tensor, state: State) -> None:
        state.W.start(x)


class NIDS(Corrected):
    """x¹ = x⁰ − αg⁰;  x⁺ = W̃(2x − x⁻ − α(g − g⁻)). Li, Shi and Yan, 2019."""

    def update(self, x: Tensor, g: Tensor, state: State, step: Step) -> None:
        W, c = state  # c = x − x⁻ + αg⁻
        z = minus(x, step.lr, g, out=x).add_(c)  # z = 2x − x⁻ − α(g − g⁻)
        if step.wire.step > 0:
            pull = self.pull(W, z, step)
            z.add_(pull, alpha=0.5)  # x⁺ = W̃z
            c.add_(pull, alpha=0.5)  # c⁺ = c + x⁺ − z
