"""EXTRA and NIDS: exact methods that send one vector a step, with W̃ = (I + W)/2.

Both are written with a running correction c in place of the last iterate and gradient. Where step sizes
differ by node, I − W is scaled by r = α/max α, as the NIDS paper does; unscaled, the optimum would shift.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from decentorch.algorithms import hazards
from decentorch.algorithms.base import Algorithm, Needs, Step, difference, minus
from decentorch.gossip import DoublyStochastic
from decentorch.gossip.wire import Wire
from decentorch.network import Network
from decentorch.prox import ProxLike, as_prox


class State(NamedTuple):
    W: DoublyStochastic
    c: Tensor


class ProxState(NamedTuple):
    W: DoublyStochastic
    c: Tensor
    shrunk: Tensor  # x − z, what the prox has changed


@dataclass(frozen=True, kw_only=True, repr=False)
class Corrected(Algorithm):
    """What EXTRA and NIDS share. With ``prox``, their recurrence gives z, and x = prox(z)."""

    needs = Needs(doubly=True, fixed="its correction is built for one matrix W")
    prox: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "prox", as_prox(self.prox))

    def proximal(self, prox: ProxLike | None) -> Self:
        twin = copy.copy(self)
        object.__setattr__(twin, "prox", as_prox(prox))
        return twin

    def init(self, x: Tensor, wire: Wire) -> State | ProxState:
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
    """x¹ = Wx⁰ − αg⁰;  x⁺ = (I + W)x − W̃x⁻ − α(g − g⁻). Shi, Ling, Wu and Yin, 2015.

    With ``prox`` it is their PG-EXTRA: z⁺ = z + Wx − W̃x⁻ − α(g − g⁻).
    """

    def update(self, x: Tensor, g: Tensor, state: State, step: Step) -> None:
        W, c = state  # c = Σ (W − W̃)x over the earlier steps
        pull = self.pull(W, x, step)
        minus(x.add_(pull), step.lr, g, out=x).add_(c)  # x⁺ = Wx − αg + c
        c.add_(pull, alpha=0.5)  # c⁺ = c + (W − W̃)x
        if self.prox:
            x.copy_(self.prox(x, step.lr))

    def send_early(self, x: Tensor, state: State) -> None:
        state.W.start(x)


class NIDS(Corrected):
    """x¹ = x⁰ − αg⁰;  x⁺ = W̃(2x − x⁻ − α(g − g⁻)). Li, Shi and Yan, 2019.

    With ``prox``: z⁺ = z − x + W̃(2x − x⁻ − α(g − g⁻)).
    """

    def init(self, x: Tensor, wire: Wire) -> State | ProxState:
        W, c = super().init(x, wire)[:2]
        return ProxState(W, c, torch.zeros_like(x)) if self.prox else State(W, c)

    def update(self, x: Tensor, g: Tensor, state: Any, step: Step) -> None:
        W, c = state[:2]  # c = z − x⁻ + αg⁻, where z = x without a prox
        z = minus(x, step.lr, g, out=x).add_(c)
        if step.wire.step > 0:
            sent = state.shrunk.add_(z) if self.prox else z  # 2x − x⁻ − α(g − g⁻)
            pull = self.pull(W, sent, step)
            z.add_(pull, alpha=0.5)  # z⁺ = z − x + W̃·sent
            c.add_(pull, alpha=0.5)
        if self.prox:
            new = self.prox(z, step.lr)
            difference(new, z, out=state.shrunk)
            x.copy_(new)  # x⁺ = prox(z⁺)
