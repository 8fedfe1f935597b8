"""The trainable parameters of one group, as the rows of a single ``[nodes, parameters]`` tensor."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from decentorch.algorithms.base import Algorithm
from decentorch.engine import Engine
from decentorch.errors import InputError
from decentorch.gossip.wire import Wire
from decentorch.optimizer.models import Models
from decentorch.replicas.aliases import alias


def placement(models: Models, names: list[str]) -> tuple[torch.dtype, torch.device]:
    """Where x lives. It is at least float32: in 16 bits, weights such as 1/3 would not sum to 1."""
    parameters = [models.parameters[name][0] for name in names]
    if len(devices := {str(parameter.device) for parameter in parameters}) > 1:
        raise InputError(f"One parameter group lies on {' and '.join(devices)}. Give each device its own group.")
    return reduce(torch.promote_types, (p.dtype for p in parameters), torch.float32), parameters[0].device


class Bucket:
    """x, its gradient g, and the engine that steps them.

    A parameter that has x's type and a plain layout lives inside x, so a step copies nothing.
    Any other, such as a bfloat16 or a channels-last one, is copied in and out.
    """

    def __init__(self, models: Models, names: list[str], algorithm: Algorithm, wire: Wire) -> None:
        self.names, self._shapes = names, [models.shape(name) for name in names]
        dtype, device = placement(models, names)
        self.x = torch.zeros(len(models), sum(shape.numel() for shape in self._shapes), dtype=dtype, device=device)
        self.g, self._stacked = torch.zeros_like(self.x), models.stacked
        self.parameters: list[Tensor] = [parameter for name in names for parameter in models.parameters[name]]
        self._x_views, self._g_views = self._views(self.x), self._views(self.g)
        self.adopt()
        self.load()
        self.engine = Engine(algorithm, self.x, wire, self._shapes)
        self.settings: dict[str, Any] = {}

    def adopt(self) -> None:
        """Move the parameters into x, where they can be."""
        self._copied: list[tuple[Tensor, Tensor]] = []
        for parameter, view in zip(self.parameters, self._x_views, strict=True):
            if parameter.dtype != view.dtype or not (parameter[0] if self._stacked else parameter).is_contiguous():
                self._copied.append((parameter, view))
            elif parameter.data_ptr() != view.data_ptr():
                view.copy_(parameter)
                parameter.data = alias(view) if view.is_contiguous() else view

    def load(self) -> None:
        """Read the copied parameters. x keeps its extra digits wherever the user has not changed a value."""
        for parameter, view in self._copied:
            view.copy_(
                parameter if parameter.dtype == view.dtype else view.where(view.to(parameter) == parameter, parameter)
            )

    def store(self) -> None:
        """Write the copied parameters, and tell autograd that all have changed."""
        for parameter, view in self._copied:
            parameter.copy_(view)
        torch.autograd.graph.increment_version(self.parameters)

    def gather(self) -> Tensor:
        """Fill g. A parameter that took no part in the loss has a gradient of zero."""
        for parameter, view in zip(self.parameters, self._g_views, strict=True):
            if (gradient := parameter.grad) is None:
                view.zero_()
            else:
                view.copy_(gradient.to_dense() if gradient.is_sparse else gradient)
        return self.g

    def decay(self) -> None:
        """Add the L2 term to g, unless the local optimizer decays by itself."""
        decay, local = self.settings["weight_decay"], self.engine.local
        if decay and not (local and local.decays):
            self.g.add_(self.x, alpha=-decay if self.settings.get("maximize") else decay)

    def step(self) -> None:
        """Move the parameters."""
        self.engine.step(self.g)
        self.store()

    def node_states(self) -> list[dict[str, Any]]:
        """Each node's state. It includes x if the parameters hold fewer digits."""
        self.load()
        finer = any(parameter.dtype != view.dtype for parameter, view in self._copied)
        return [
            {"method": method, "x": row.clone()} if finer else {"method": method}
            for method, row in zip(self.engine.node_states(), self.x, strict=True)
        ]

    def load_node_states(self, states: list[dict[str, Any]]) -> None:
        """Restore what ``node_states`` returned."""
        if "x" in states[0]:
            saved = self._views(torch.stack([state["x"] for state in states]))
            copied = {id(view) for _, view in self._copied}
            for view, values in zip(self._x_views, saved, strict=True):
                if id(view) in copied:  # a parameter that lives in x is the model's to restore
                    view.copy_(values)
        self.engine.load_node_states([state["method"] for state in states])
        self.settings = {}

    def _views(self, rows: Tensor) -> list[Tensor]:
        """The part of a tensor shaped like x that belongs to each of ``parameters``."""
        parts = rows.split([shape.numel() for shape in self._shapes], 1)
        stacks = [part.view(len(rows), *shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return stacks if self._stacked else [row for stack in stacks for row in stack]
