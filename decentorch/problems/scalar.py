"""The papers' two objectives of one variable. Their random terms cancel over the nodes, so x* = 0."""

import numpy as np
import torch
from torch import Tensor

from decentorch.errors import whole
from decentorch.problems.base import Problem


class Scalar(Problem):
    """What both share. Nodes start at random points of [−5, 5]."""

    def __init__(self, nodes: int, *, seed: int = 0) -> None:
        rng = np.random.default_rng(whole("seed", seed, 0))
        start, *terms = rng.uniform(-5, 5, (3, whole("nodes", nodes), 1, 1))
        centred = [term - term.mean() for term in terms]
        self.a, self.b = (torch.tensor(term * 5 / max(5, abs(term).max())) for term in centred)
        self.start, self.cost = torch.tensor(start[:, 0]), nodes

    @property
    def optimum(self) -> Tensor:
        return self.start.new_zeros(1)


class Quartic(Scalar):
    """f_i = u(x) + b_i·x, with u = x⁴/4 on [−1, 1] and |x| − 3/4 outside: convex, but flat at x*.

    Section IV-B of the ABN paper.
    """

    smoothness = 3.0

    def gradients(self, x: Tensor) -> Tensor:
        return x.clamp(-1, 1).pow_(3).add_(self.b)

    def loss(self, points: Tensor) -> Tensor:
        size = points[:, 0].abs()
        return torch.where(size <= 1, size**4 / 4, size - 0.75)


class NonConvex(Scalar):
    """f_i = 2x² + cos²x + a_i·sin x + b_i·x, with a and b in [−5, 5]: F is convex, but not every f_i is.

    Eq. (39) of the HBNP-GT paper.
    """

    smoothness = 11.0

    def gradients(self, x: Tensor) -> Tensor:
        return 4 * x - torch.sin(2 * x) + self.a * x.cos() + self.b

    def loss(self, points: Tensor) -> Tensor:
        return 2 * points[:, 0] ** 2 + points[:, 0].cos() ** 2
