"""Run a ``torch.optim`` class on each node's row of x, exactly as if that node were alone."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, optim

from decentorch.algorithms.local_step import build_optimizer
from decentorch.errors import InputError

# These treat every number alike, so a node's whole row can stand in for its parameters.
ELEMENTWISE = (
    *(optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.Rprop, optim.ASGD),
)


_FUSED = (optim.Adam, optim.AdamW)  # torch has a kernel for these that makes one pass, and only reads the gradient


def _decays_by_itself(optimizer: Any, group: Mapping[str, Any]) -> bool:
    """Whether weight decay is the optimizer's own business, and not an L2 term of the objective.

    An L2 term has to join the gradient before it is tracked, or an unbalanced graph would rescale it.
    """
    if "weight_decay" not in inspect.signature(optimizer).parameters:
        return False
    return optimizer not in ELEMENTWISE or optimizer is optim.AdamW or bool(group.get("decoupled_weight_decay"))


class TorchOptimizers:
    """One optimizer for each local node, over views of its row."""

    def __init__(self, optimizer: Any, options: Mapping[str, Any], x: Tensor, shapes: Sequence[torch.Size]) -> None:
        self.kind, self.decays = optimizer, False
        self.shapes = [x.shape[1:]] if optimizer in ELEMENTWISE else shapes
        self.parameters = [self._views(row) for row in x]
        chosen = options.keys() & {"fused", "foreach", "differentiable", "capturable"}
        if optimizer in _FUSED and not chosen and x.device.type in ("cpu", "cuda"):
            options = {**options, "fused": True}
        try:
            self.optimizers = [build_optimizer(optimizer, options, views) for views in self.parameters]
        except ValueError as error:
            raise InputError(f"{optimizer.__name__} refuses this model ({error}). Choose another optimizer.") from error

    @property
    def ascends(self) -> bool:
        """Whether they maximise."""
        return bool(self.optimizers[0].param_groups[0].get("maximize"))

    def configure(self, group: Mapping[str, Any], lrs: Sequence[float], momenta: Sequence[float]) -> None:
        """Pass on a parameter group's current settings, which a scheduler may have changed."""
        self.decays = _decays_by_itself(self.kind, group)
        decay = group["weight_decay"] if self.decays else 0.0
        for optimizer, lr, momentum in zip(self.optimizers, lrs, momenta, strict=True):
            wanted = {**group, "lr": lr, "momentum": momentum, "weight_decay": decay}
            wanted["fused"] = optimizer.defaults.get("fused")
            optimizer.param_groups[0].update({name: wanted[name] for name in optimizer.defaults if name in wanted})

    def step(self, gradients: Tensor) -> None:
        """Step every node, in place on x."""
        if self.kind in _FUSED and self._step_together(gradients):
            return
        for optimizer, views, row in zip(self.optimizers, self.parameters, gradients, strict=True):
            # Some of torch's implementations use the gradient as work space, and tracking still needs it.
            for view, gradient in zip(views, self._views(row.clone()), strict=True):
                view.grad = gradient
            optimizer.step()
            for view in views:
                view.grad = None

    def _step_together(self, gradients: Tensor) -> bool:
        """Once the optimizers have their state, and if their settings are alike, one call of the kernel serves all."""
        first, rows = self.optimizers[0].param_groups[0], [views[0] for views in self.parameters]
        states = [optimizer.state.get(row) for optimizer, row in zip(self.optimizers, rows, strict=True)]
        alike = all(optimizer.param_groups[0]["lr"] == first["lr"] for optimizer in self.optimizers)
        if not (first["fused"] and alike and all(states)):
            return False
        joint: Any = copy.copy(self.optimizers[0])
        joint.param_groups, joint.state = [first | {"params": rows}], dict(zip(rows, states, strict=True))
        for row, gradient in zip(rows, gradients, strict=True):
            row.grad = gradient
        joint.step()
        for row in rows:
            row.grad = None
        return True

    def node_states(self) -> list[Any]:
        """Each node's optimizer state."""
        return [copy.deepcopy(optimizer.state_dict()["state"]) for optimizer in self.optimizers]

    def load_node_states(self, states: list[Any], like: Tensor) -> None:
        """Restore what ``node_states`` returned."""
        for optimizer, views, state in zip(self.optimizers, self.parameters, states, strict=True):
            optimizer.load_state_dict(optimizer.state_dict() | {"state": copy.deepcopy(state)})
            for index, saved in state.items():  # torch casts scalars too, which would change their rounding
                loaded = optimizer.state[views[index]]
                for name, value in saved.items():
                    if torch.is_tensor(value) and not value.ndim and views[index].ndim:
                        loaded[name] = value.to(loaded[name].device, copy=True)

    def _views(self, row: Tensor) -> list[Tensor]:
        parts = row.view(-1).split([shape.numel() for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]
