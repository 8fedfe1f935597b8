"""Split a batch among the nodes, and stack what they return."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentorch.errors import HazardWarning, InputError
from decentorch.replicas.refused import Refused, RefusedInput
from decentorch.replicas.watch import same
from decentorch.tools.trees import PerNode, arrays_in, flatten, is_record, is_setting, merge


class Batch:
    """A call's arguments by name. What has a first dimension of nodes is split, and the rest is shared.

    Attributes:
        split: The leaves that have an entry for each node.
        stacked: Whether all of these are tensors.
    """

    def __init__(self, arguments: Mapping[str, Any], n: int) -> None:
        self._n = n
        leaves, self._build = flatten(dict(arguments), "", self._is_configuration)
        self._objects: list[tuple[str, Any]] = []
        self._leaves = [self._checked(path, leaf) for path, leaf in leaves]
        self.split = [leaf for leaf, own in self._leaves if own]
        self.stacked = all(isinstance(leaf, Tensor) for leaf in self.split)

    def of(self, entries: Iterable[Any]) -> dict[str, Any]:
        """The arguments of the node that has these entries of ``split``."""
        own = iter(entries)
        return self._build(next(own) if is_split else leaf for leaf, is_split in self._leaves)

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Warn if a model leaves tensors in an object that all nodes share, where the next node would find them."""
        before = [[*arrays_in(leaf)] for _, leaf in self._objects]
        yield
        for (path, leaf), held in zip(self._objects, before, strict=True):
            if {id(each) for each in arrays_in(leaf)} - {id(each) for each in held}:
                _warn(f"The model stored tensors in {_named(path, leaf)}, which all nodes share. {_ONE_BY_ONE}")

    def _is_configuration(self, value: Any) -> bool:
        return is_record(value) and not self._holds_rows(value)

    def _holds_rows(self, value: Any) -> bool:
        inside = [leaf for _, leaf in flatten(value, "")[0]]
        rows = any(each.shape[:1] == (self._n,) for each in arrays_in(value))
        return rows or any(type(leaf) is PerNode for leaf in inside)

    def _checked(self, path: str, leaf: Any) -> tuple[Any, bool]:
        """The leaf or a stand-in for it, and whether it is to be split."""
        if isinstance(leaf, Tensor | PerNode):
            shape = tuple(leaf.shape) if isinstance(leaf, Tensor) else (len(leaf),)
            if shape and shape[0] != self._n:
                raise InputError(
                    f"An input has shape {shape}, but there are {self._n} nodes. Give each node its own {path}, "
                    f"as [{self._n}, batch, …] or in a list of {self._n}."
                )
            return leaf, bool(shape)
        if is_setting(leaf):
            return leaf, False
        if isinstance(leaf, Refused):
            return RefusedInput(leaf._kind, leaf._reason), False
        if self._holds_rows(leaf):
            if isinstance(leaf, np.ndarray):
                return leaf, True
            reason = f"Replicas cannot split {_named(path, leaf)} among the nodes. Use a dict or a dataclass."
            return RefusedInput(type(leaf), reason), False
        if any(each.ndim for each in arrays_in(leaf)):
            _warn(
                f"Every node gets the whole of {_named(path, leaf)}, since nothing in it has a first dimension of "
                f"{self._n}. Stack the nodes' data, or keep what they share in the model."
            )
        self._objects.append((path, leaf))
        return leaf, False


def stack(results: Sequence[Any]) -> Any:
    """The nodes' outputs as one."""
    return merge(results, "output", _stack_leaves)


def tensors_of(result: Any) -> tuple[list[Tensor], Callable[[Iterable[Tensor]], Any]]:
    """Under vmap, an output's tensors, and a function that builds the output from their stacks."""
    leaves, build = flatten(result, "output")

    def with_stacks(stacks: Iterable[Tensor]) -> Any:
        each = iter(stacks)
        return build(next(each) if isinstance(leaf, Tensor) else _shared(path, leaf) for path, leaf in leaves)

    return [leaf for _, leaf in leaves if isinstance(leaf, Tensor)], with_stacks


def _shared(path: str, leaf: Any) -> Any:
    """What is no tensor is the same at all nodes, since the model's Python code ran once."""
    return _refused(path, leaf) if any(isinstance(each, Tensor) for each in arrays_in(leaf)) else leaf


def _stack_leaves(values: Sequence[Any], path: str) -> Any:
    first = values[0]
    kind = Tensor if isinstance(first, Tensor) else np.ndarray
    if all(isinstance(each, kind) for each in values) and len({each.shape for each in values}) == 1:
        return torch.stack(list(values)) if kind is Tensor else np.stack(values)
    if all(_equal(first, each) for each in values):
        return first
    for value in values:
        if not all(isinstance(leaf, Tensor | np.ndarray) or is_setting(leaf) for _, leaf in flatten(value, "")[0]):
            return _refused(path, value)
    return PerNode(values)


def _equal(first: Any, other: Any) -> bool:
    if first is other:
        return True
    if type(first) is not type(other) or any(True for _ in arrays_in([first, other])):
        return False
    return same(first, other) or (bool(getattr(first, "__dict__", None)) and same(vars(first), vars(other)))


def _refused(path: str, leaf: Any) -> Refused:
    return Refused(type(leaf), f"Replicas cannot stack {_named(path, leaf)} over the nodes. {_ONE_BY_ONE}")


def _named(path: str, leaf: Any) -> str:
    return f"the {type(leaf).__name__} in {path}"


def _warn(message: str) -> None:
    warnings.warn(message, HazardWarning, stacklevel=2)


_ONE_BY_ONE = "To use it, call each node's own model, replicas[i]."
