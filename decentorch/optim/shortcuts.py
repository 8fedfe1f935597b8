"""Faster equivalents, under ``torch.vmap``, of two functions that nearly every model calls."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_PLAIN = {"weight": None, "size_average": None, "reduce": None, "reduction": "mean", "label_smoothing": 0.0}


class Shortcuts(TorchFunctionMode):
    """Use them for the usual arguments, and torch's own for any others."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.linear and not kwargs and args[1].ndim == 2:
            return _linear(*args)
        if func is functional.cross_entropy and len(args) == 2 and _is_plain(args[0], args[1], kwargs):
            return _cross_entropy(args[0], args[1], kwargs.get("ignore_index", -100))
        return func(*args, **kwargs)


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """(Wxᵀ)ᵀ. A batched xWᵀ would deliver W's gradient transposed, at the cost of a copy."""
    out = (weight @ (x if x.ndim == 2 else x.reshape(-1, x.shape[-1])).T).T.contiguous()
    out = out if x.ndim == 2 else out.view(*x.shape[:-1], len(weight))
    return out if bias is None else out + bias.to(out.dtype)


def _is_plain(scores: Tensor, classes: Tensor, options: dict[str, Any]) -> bool:
    usual = scores.ndim == 2 and classes.dtype is torch.int64 and classes.shape == scores.shape[:1]
    defaults = all(type(given := options.get(k, v)) is type(v) and given == v for k, v in _PLAIN.items())
    return usual and defaults and not torch.is_autocast_enabled(scores.device.type)


def _cross_entropy(scores: Tensor, classes: Tensor, ignored: int) -> Tensor:
    """vmap would run this through a decomposition written in Python."""
    counted = classes != ignored
    picked = scores.log_softmax(1).gather(1, (classes * counted)[:, None])[:, 0]
    return -picked.where(counted, 0).sum() / counted.sum()
