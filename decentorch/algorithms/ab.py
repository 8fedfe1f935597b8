"""Gradient tracking with a row-stochastic A for the iterates and a column-stochastic B for the tracker.

A step sees only g(x_k), so the state keeps u = Bs − g, and the next step recovers s = u + g.
With u₀ = 0 the tracker starts at g(x₀).

Xin, Jakovetić and Khan, "Distributed Nesterov gradient methods over arbitrary graphs", arXiv:1901.06995.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from decentorch.algorithms import hazards
from decentorch.algorithms.base import Needs, Ordered, Step, extrapolate
from decentorch.gossip import ColumnStochastic, RowStochastic
from decentorch.network import Network
from decentorch.wire import Wire


class State(NamedTuple):
    A: RowStochastic
    B: ColumnStochastic
    u: Tensor
    earlier: Tensor  # x⁻ for heavy ball, y for Nesterov, empty without momentum


class AB(Ordered):
    """x⁺ = Ax − αs;  s⁺ = Bs + g(x⁺) − g(x). Eq. (2). With A = B = W it is DIGing."""

    needs = Needs(row=True, column=True)

    def init(self, x: Tensor, wire: Wire) -> State:
        earlier = x.clone() if self.has_momentum else x.new_empty(len(x), 0)
        return State(RowStochastic(wire), ColumnStochastic(wire), torch.zeros_like(x), earlier)

    def update(self, x: Tensor, g: Tensor, state: State, step: Step) -> None:
        A, B, u, _ = state
        s = u.add_(g)
        B.start(s)
        self.descend(A, x, s, step)
        torch.sub(B(s, out=step.scratch), g, out=u)


class ABM(AB):
    """AB with heavy-ball momentum: x⁺ = Ax − αs + β(x − x⁻)."""

    has_momentum = True

    def update(self, x: Tensor, g: Tensor, state: State, step: Step) -> None:
        velocity = torch.sub(x, state.earlier, out=step.spare)
        state.earlier.copy_(x)
        super().update(x, g, state, step)
        x.addcmul_(step.momentum, velocity)

    def hazards(self, network: Network, momentum: float) -> Iterator[str]:
        return hazards.momentum_cap(self.name, network, "row", hazards.heavy_ball, momentum)


class ABN(AB):
    """AB with Nesterov's momentum: y⁺ = Ax − αs;  x⁺ = y⁺ + β(y⁺ − y). Eq. (3)."""

    has_momentum = True

    def update(self, x: Tensor, g: Tensor, state: State, step: Step) -> None:
        super().update(x, g, state, step)
        extrapolate(x, state.earlier, step)

    def hazards(self, network: Network, momentum: float) -> Iterator[str]:
        return hazards.momentum_cap(self.name, network, "row", hazards.nesterov, momentum)
