"""Quasi-global momentum (Lin, Karimireddy, Stich and Jaggi, arXiv:2102.04761)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from decentorch.algorithms.base import Algorithm, Needs, Step, difference, minus, plus
from decentorch.gossip import DoublyStochastic
from decentorch.gossip.wire import Wire
from decentorch.tools.settings import numbers


@dataclass(frozen=True, kw_only=True, repr=False)
class QGM(Algorithm):
    """x⁺ = W(x − α(βh + g));  h⁺ = νh + (1 − ν)(x − x⁺)/α. Inexact at a constant step.

    The momentum follows the node's whole move, mixing included, and so leans less towards its own data.

    Args:
        nu: ν. At a step size of zero, the move counts as none.
    """

    needs, has_momentum, exact, asynchronous = Needs(doubly=True), True, False, True
    nu: float = 0.9

    def __post_init__(self) -> None:
        numbers("nu", self.nu, below=1)

    def init(self, x: Tensor, wire: Wire) -> tuple[DoublyStochastic, Tensor]:
        return DoublyStochastic(wire), torch.zeros_like(x)

    def update(self, x: Tensor, g: Tensor, state: tuple[DoublyStochastic, Tensor], step: Step) -> None:
        W, h = state
        direction = plus(g, step.momentum, h, out=step.scratch)  # βh + g
        new = W(minus(x, step.lr, direction, out=step.scratch), out=step.spare)  # x⁺ = W(x − α(βh + g))
        rate = ((1 - self.nu) / step.lr).nan_to_num(0, 0)
        plus(h.mul_(self.nu), rate, difference(x, new, out=step.scratch), out=h)  # h⁺ = νh + (1 − ν)(x − x⁺)/α
        x.copy_(new)
