"""Exact diffusion with local steps, which sends one vector a round.

Alghunaim, "Local exact-diffusion for decentralized optimization and learning", arXiv:2302.00620.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from decentorch.algorithms.base import Needs, Step, minus, plus
from decentorch.algorithms.local_step import LocalStep
from decentorch.errors import InputError, positive, whole
from decentorch.gossip.pull import Pull
from decentorch.gossip.wire import Wire
from decentorch.network import Network
from decentorch.topology import Kind

_FLOOR = 0.05  # τ stays above this share of its highest value, or a schedule that ends at 0 would blow up noise
_CAUTION = 4  # one step shows less of an optimizer's reach than there is, since momentum spreads it over many


class State(NamedTuple):
    pull: Pull
    c: Tensor
    velocity: Tensor
    tau: Tensor  # so far in this round
    highest_tau: Tensor
    rate: Tensor  # 1/τ of the round whose messages are under way


class ExactDiffusion(LocalStep):
    """H local steps on g + c, which end at p. Then x⁺ = Mp and c⁺ = c + γ(p − x⁺)/τ.

    τ is how far the round's steps move x for each unit of gradient: Σα/(1 − β) for SGD, and measured for any other
    optimizer. M is W, or (I + W)/2 if W has a negative eigenvalue. W has to be symmetric.

    Args:
        optimizer, local_steps, **options: As for ``PushPull``.
        overlap: Let this many steps of the next round pass before the mix, which hides the transfer. In place of p,
            a node then sends the point that it is heading for.
        gain: γ. If unset, it is 1 over the number of graphs in a cycle, and less with drops or a function of the step.

    >>> ExactDiffusion(local_steps=4, overlap=2)
    exact_diffusion(local_steps=4, overlap=2)
    """

    name = "exact_diffusion"
    needs = Needs(doubly=True)

    def __init__(
        self,
        optimizer: Any = None,
        *,
        local_steps: int = 1,
        overlap: int = 0,
        gain: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(optimizer, local_steps=local_steps, **options)
        if whole("overlap", overlap, 0) >= self.local_steps:
            raise InputError(
                f"overlap={overlap} would reach into the next transfer. Keep it below local_steps={local_steps}."
            )
        if gain is not None and positive("gain", gain) > 1:
            raise InputError(f"gain={gain!r} would overshoot. Give a number above 0 and at most 1.")
        self.overlap, self.gain = overlap, gain

    def options(self) -> dict[str, Any]:
        return super().options() | {name: getattr(self, name) for name in ("overlap", "gain") if getattr(self, name)}

    def misfit(self, network: Network, *, lossy: bool = False) -> str | None:
        if network.misfit(Kind.DOUBLY, lossy=True):
            return (
                f"{self.name} needs symmetric weights, which {network} cannot give. Use an undirected graph, "
                "decentorch.presets.slow_network, or a method such as push_pull."
            )
        return None

    def init(self, x: Tensor, wire: Wire) -> State:
        scalars = (x.new_zeros(*x.shape[:-1], 1) for _ in range(3))
        return State(Pull(wire, x), torch.zeros_like(x), self.velocity(x), *scalars)

    def update(self, x: Tensor, g: Tensor, state: State, step: Step) -> None:
        linear, talks = self.optimizer in (None, torch.optim.SGD), step.wire.talks
        before = step.spare.copy_(x) if talks and (self.overlap or not linear) else x
        if linear:  # c bypasses the momentum, and so takes effect at once
            self.local(x, g, state.velocity, step, out=x)
            minus(x, step.reach, state.c, out=x)  # x − α(m + c/(1 − β))
            state.tau.add_(step.largest_reach)
        else:
            assert step.local
            d = torch.add(g, state.c, alpha=-1 if step.local.ascends else 1, out=step.scratch)
            self.local(x, d, state.velocity, step, out=x)  # local(x, g + c)
            if talks:
                self._measure(x - before, d, state)
        if talks:
            self._send(before.lerp_(x, 1 + self.overlap) if self.overlap else x, state, linear)
        if (step.wire.step + 1 - self.overlap) % self.local_steps == 0:
            self._mix(x, state, self.gain or _usual_gain(step.wire.network), linear)

    def _measure(self, move: Tensor, d: Tensor, state: State) -> None:
        """Each node finds its own τ. It may fall by half a round at most, since one step's figure is noisy."""
        ratio = (move.norm(dim=-1, keepdim=True) / d.norm(dim=-1, keepdim=True)).nan_to_num(0, 0)
        last = state.rate.reciprocal().nan_to_num(0, 0)
        torch.maximum(_CAUTION * self.local_steps * ratio, last / 2, out=state.tau)

    def _send(self, p: Tensor, state: State, linear: bool) -> None:
        torch.maximum(state.highest_tau, state.tau, out=state.highest_tau)
        tau = torch.maximum(state.tau, _FLOOR * state.highest_tau)
        state.rate.copy_(tau.reciprocal().nan_to_num(0, 0))
        state.tau.zero_()
        if not linear:  # a power of two, so that a neighbour gets it without rounding
            state.rate.log2_().round_().clamp_(-60, 60).exp2_()
        state.pull.send(p, None if linear else state.rate)

    def _mix(self, x: Tensor, state: State, gain: float, linear: bool) -> None:
        pull = state.pull.result()
        if linear:
            x.sub_(pull)  # x⁺ = Mp
            plus(state.c, gain * state.rate, pull, out=state.c)  # c⁺ = c + γ(p − x⁺)/τ
        else:  # each link's weight has been divided by the larger τ of its ends, which keeps the sum of c at zero
            minus(x, state.rate.reciprocal().nan_to_num(0, 0), pull, out=x)
            state.c.add_(pull, alpha=gain)


def _usual_gain(network: Network) -> float:
    """A disagreement builds up for as long as its link is idle, but is divided by the τ of one round."""
    return (1 - network.drop) / network.cycle_length / (1 if network.periodic else 2)
