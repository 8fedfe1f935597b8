"""Methods that wrap one step of a local optimizer in gossip."""

from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from decentorch.algorithms.base import Algorithm, Needs, Step
from decentorch.algorithms.torch_local import defaults_of
from decentorch.errors import InputError
from decentorch.gossip import ColumnStochastic, DoublyStochastic, RowStochastic
from decentorch.wire import Wire


class LocalStep(Algorithm):
    """What the methods with a local optimizer share.

    Args:
        optimizer: A ``torch.optim`` class, or a ``functools.partial`` of one. Unset, it is SGD with the
            method's momentum, run for all nodes at once.
        **options: That optimizer's own options, such as ``betas``. Without an optimizer the one option is
            ``nesterov``; if that is unset it is off, and the tuner tries both.
    """

    has_momentum = True

    def __init__(self, optimizer: Any = None, **options: Any) -> None:
        if isinstance(optimizer, partial):
            optimizer, options = optimizer.func, optimizer.keywords | options
        if "lr" in options:
            raise InputError(f"lr={options['lr']!r} was given to {self.name}. Give it to DecentralizedOptimizer.")
        if optimizer is None and options.keys() - {"nesterov"}:
            raise InputError(
                f"{self.name} has no option {min(options.keys() - {'nesterov'})!r} of its own. Give momentum and "
                "weight_decay to DecentralizedOptimizer, or name the optimizer=… that takes the option."
            )
        self.optimizer, self.local_options = optimizer, options
        self.defaults = defaults_of(optimizer, options) if optimizer else {"momentum": 0.0}
        object.__setattr__(self, "has_momentum", "momentum" in self.defaults)

    def options(self) -> dict[str, Any]:
        return ({"optimizer": self.optimizer} if self.optimizer else {}) | dict(sorted(self.local_options.items()))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def variants(self) -> list[Self]:
        if self.optimizer or "nesterov" in self.local_options:
            return [self]
        return [type(self)(**self.options(), nesterov=choice) for choice in (False, True)]

    def velocity(self, x: Tensor) -> Tensor:
        """The buffer of the built-in SGD. A torch optimizer keeps its own."""
        return x.new_empty(len(x), 0) if self.optimizer else torch.zeros_like(x)

    def local(self, x: Tensor, s: Tensor, velocity: Tensor, step: Step, out: Tensor) -> Tensor:
        """One step of the local optimizer from x, with s as its gradient."""
        if step.local:
            step.local.step(s)
            return out.copy_(x)
        if not step.any_momentum:
            return torch.addcmul(x, step.lr, s, value=-1, out=out)
        torch.addcmul(s, step.momentum, velocity, out=velocity)
        if self.local_options.get("nesterov"):
            return torch.addcmul(x, step.lr, s, value=-1, out=out).addcmul_(step.lr * step.momentum, velocity, value=-1)
        return torch.addcmul(x, step.lr, velocity, value=-1, out=out)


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
        s = B(u.add_(g), out=step.scratch)
        torch.sub(s, g, out=u)
        A(self.local(x, s, velocity, step, out=step.scratch), out=x)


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
            W(self.local(x, g, velocity, step, out=step.scratch), out=x)
        elif step.local:  # a torch optimizer may read x, as AdamW does
            pull = W(x, out=step.scratch).sub_(x)
            self.local(x, g, velocity, step, out=x).add_(pull)
        else:
            self.local(W(x, out=step.scratch), g, velocity, step, out=x)

    def send_early(self, x: Tensor, state: DGDState) -> None:
        if not self.step_first:
            state.W.start(x)
