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
from decentorch.algorithms.base import Algorithm, Needs, Step
from decentorch.gossip import DoublyStochastic
from decentorch.network import Network
from decentorch.wire import Wire


class State(NamedTuple):
    W: DoublyStochastic
    c: Tensor


class Corrected(Algorithm):
    """What EXTRA and NIDS share."""

    needs = Needs(doubly=True, fixed="its correction is built for one matrix W")

    def init(self, x: Tensor, wire: Wire) -> State:
        return State(DoublyStochastic(wire), torch.zeros_like(x))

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
        pull = W(x, out=step.scratch).sub_(x).mul_(step.relative_lr)
        x.add_(pull).addcmul_(step.lr, g, value=-1).add_(c)
        c.add_(pull, alpha=0.5)

    def send_early(self, x: Tensor, state: State) -> None:
        state.W.start(x)


class NIDS(Corrected):
    """x¹ = x⁰ − αg⁰;  x⁺ = W̃(2x − x⁻ − α(g − g⁻)). Li, Shi and Yan, 2019."""

    def update(self, x: Tensor, g: Tensor, state: State, step: Step) -> None:
        W, c = state  # c = x − x⁻ + αg⁻
        x.addcmul_(step.lr, g, value=-1).add_(c)
        if step.wire.step > 0:
            pull = W(x, out=step.scratch).sub_(x).mul_(step.relative_lr)
            x.add_(pull, alpha=0.5)
            c.add_(pull, alpha=0.5)
