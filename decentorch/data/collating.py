"""Make a node's batch from its samples, and the network's from the nodes'."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import default_collate

from decentorch.errors import InputError
from decentorch.tools.trees import Arguments, Fields, PerNode, merge, parts


def collate(samples: Sequence[Any]) -> Any:
    """As torch's default, which it extends to dataclasses and to None."""
    return _marked(merge(samples, "sample", _of_samples))


def by_node(batches: Sequence[Any]) -> Any:
    """Stack the nodes' batches. What cannot be stacked stays a list with an entry for each node."""
    return _marked(merge(batches, "batch", _of_nodes, _is_column))


def _of_samples(values: Sequence[Any], path: str) -> Any:
    if all(value is None for value in values):
        return None
    try:
        if all(isinstance(value, str | bytes) for value in values):
            return list(values)
        return default_collate(list(values))
    except (RuntimeError, TypeError, KeyError) as error:
        raise InputError(
            f"The values of {path} cannot be stacked ({error}). Give the Loader a collate_fn that pads them."
        ) from error


def _of_nodes(values: Sequence[Any], path: str) -> Any:
    first = values[0]
    if all(value is None for value in values):
        return None
    arrays = all(isinstance(value, Tensor | np.ndarray) and value.shape == first.shape for value in values)
    if arrays and not (isinstance(first, np.ndarray) and first.dtype.kind in "OSU"):
        return default_collate(list(values))
    return PerNode(values)


def _is_column(value: Any) -> bool:
    """Whether it is a list of plain values, such as a batch's texts, which belong together."""
    plain = str | bytes | numbers.Number
    return type(value) in (list, tuple, Fields) and bool(value) and all(isinstance(each, plain) for each in value)


def _marked(value: Any) -> Any:
    """Tell a batch's own sequences from a list with an entry for each node."""
    if _is_column(value) or (split := parts(value)) is None:
        return value
    inner = [_marked(each) for each in split.values]
    return Arguments(inner) if type(value) is tuple else Fields(inner) if type(value) is list else split.build(inner)
