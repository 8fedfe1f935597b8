"""Methods that wrap one step of a local optimizer in gossip."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from decentorch.algorithms.base import Needs, Step, difference
from decentorch.algorithms.local_step import LocalStep
from decentorch.gossip import ColumnStochastic, DoublyStochastic, RowStochastic
from decentorch.gossip.wire import Wire


class PushPullState(NamedTuple):
    A: RowStochastic
    B: ColumnStochastic
    u: Tensor
    velocity: Tensor


class PushPull(LocalStep):
    """s = B(u + g);  u⁺ = s − g;  x⁺ = A·local(x, s), from u₀ = 0.

    Momentum stays inside ``local``, so it cannot break consensus as ABN's can.

    >>> PushPull(optimizer=torch.optim.AdamW, betas=(0.9, 0.95))
    push_pull(optimizer=AdamW, betas=(0.9, 0.95))
    """

    name = "push_pull"
    needs = Needs(row=True, column=True)

    def init(self, x: Tensor, wire: Wire) -> PushPullState:
        return PushPullState(RowStochastic(wire), ColumnStochastic(wire), torch.zeros_like(x), self.velocity(x))

    def update(self, x: Tensor, g: Tensor, state: PushPullState, step: Step) -> None:
        A, B, u, velocity = state
        s = B(u.add_(g), out=step.scratch)  # s = B(u + g)
        difference(s, g, out=u)  # u⁺ = s − g
        stepped = self.local(x, s, velocity, step, out=step.scratch)
        A(stepped, out=x)  # x⁺ = A·local(x, s)


class DGDState(NamedTuple):
    W: DoublyStochastic
    velocity: Tensor


class DGD(LocalStep):
    """x⁺ = Wx + local(x, g) − x, which is Wx − αg for plain SGD. Inexact at a constant step.

    With ``step_first`` it is x⁺ = W·local(x, g).
    """

    needs = Needs(doubly=True)

    def __init__(self, optimizer: Any = None, *, step_first: bool = False, **options: Any) -> None:
        super().__init__(optimizer, **options)
        self.step_first = step_first

    def options(self) -> dict[str, Any]:
        return super().options() | ({"step_first": True} if self.step_first else {})

    def init(self, x: Tensor, wire: Wire) -> DGDState:
        return DGDState(DoublyStochastic(wire), self.velocity(x))

    def update(self, x: Tensor, g: Tensor, state: DGDState, step: Step) -> None:
        W, velocity = state
        if self.step_first:
            stepped = self.local(x, g, velocity, step, out=step.scratch)
            W(stepped, out=x)  # x⁺ = W·local(x, g)
        elif step.local:  # a torch optimizer may read x, as AdamW does
            pull = W(x, out=step.scratch).sub_(x)
            self.local(x, g, velocity, step, out=x).add_(pull)  # x⁺ = local(x, g) + Wx − x
        else:
            mixed = W(x, out=step.scratch)
            self.local(mixed, g, velocity, step, out=x)  # x⁺ = local(Wx, g), which for SGD is the same

    def send_early(self, x: Tensor, state: DGDState) -> None:
        if not self.step_first:
            state.W.start(x)
