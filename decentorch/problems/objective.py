"""The user's own objective, differentiated by autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from decentorch.errors import InputError
from decentorch.problems.base import Problem
from decentorch.prox import ProxLike, as_prox


class Objective(Problem):
    """f_i(x) = ``loss(x, data[i])``, for a vector x.

    Args:
        loss: A torch function that returns one number.
        data: A tensor with a first dimension of nodes, or a tuple of such tensors, which runs all nodes at
            once. Or a list with anything for each node, such as ``range(n)``, which runs them in turn.
        start: x₀, one vector or one for each node. Its type and device are the run's; exactness needs float64.
        optimum: x*, if it is known. Without it, runs are scored by their stationarity.
        prox: A term r or a constraint, as for ``DecentralizedOptimizer``. The objective is then F + r.
            The loss leaves r out if only its map is given, as a function.

    >>> centres = torch.tensor([[0.0], [4.0]], dtype=torch.float64)
    >>> problem = Objective(lambda x, c: (x - c).square().sum(), centres, start=centres[0])
    >>> problem.gradient(centres)
    tensor([[-4.],
            [ 4.]], dtype=torch.float64)
    """

    def __init__(
        self,
        loss: Callable[[Tensor, Any], Tensor],
        data: Tensor | tuple[Tensor, ...] | Sequence[Any],
        start: Tensor,
        optimum: Tensor | None = None,
        *,
        prox: ProxLike | None = None,
    ) -> None:
        self.prox = as_prox(prox)
        self._loss, self._data, self._stacked = loss, data, isinstance(data, Tensor | tuple)
        if isinstance(data, tuple) and len({len(part) for part in data}) != 1:
            raise InputError(f"The data's tensors have {[len(part) for part in data]} rows. Give each one row a node.")
        self._each = list(zip(*data, strict=True)) if isinstance(data, tuple) else list(data)
        start = start.detach() if isinstance(start, Tensor) else torch.tensor(start, dtype=torch.float64)
        if not start.is_floating_point() or not start.ndim or start.shape[:-1] not in ((), (len(self._each),)):
            raise InputError(
                f"start is {start.dtype} of shape {tuple(start.shape)}. Give a float64 vector, "
                f"or one for each of the {len(self._each)} nodes."
            )
        self.start = start.expand(len(self._each), -1).clone()
        self._optimum = None if optimum is None else torch.as_tensor(optimum, dtype=start.dtype).detach().to(start)
        if self._optimum is not None and self._optimum.shape != start.shape[-1:]:
            raise InputError(
                f"optimum has shape {tuple(self._optimum.shape)}. Give a vector of {start.shape[-1]} values."
            )
        with torch.enable_grad():
            value = loss(self.start[0].clone().requires_grad_(), self._each[0])
        if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
            raise InputError(f"loss returned {value!r}. Return one number, computed from x by torch operations.")
        self._batches = True

    @property
    def optimum(self) -> Tensor | None:
        return self._optimum

    def gradients(self, x: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(self._values(x).sum(), x)[0].contiguous()

    def loss(self, points: Tensor) -> Tensor:
        smooth = self._values(points.expand(self.nodes, -1, -1)).mean(0).detach()
        return smooth + self.prox.value(points) if self.prox else smooth

    def among(self, nodes: Sequence[int]) -> "Objective":
        return Objective(self._loss, [self._each[node] for node in nodes], self.start[list(nodes)], prox=self.prox)

    def _values(self, x: Tensor) -> Tensor:
        if self._batches:
            try:
                if self._stacked:
                    return torch.vmap(torch.vmap(self._loss, (0, None)))(x, self._data).view(x.shape[:2])
                rows = [
                    torch.vmap(lambda p, own=own: self._loss(p, own))(r) for r, own in zip(x, self._each, strict=True)
                ]
                return torch.stack(rows).view(x.shape[:2])
            except RuntimeError:  # it branches on values
                self._batches = False
        values = [self._loss(point, own) for row, own in zip(x, self._each, strict=True) for point in row]
        return torch.stack(values).view(x.shape[:2])
