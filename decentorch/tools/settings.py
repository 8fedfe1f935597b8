"""Check step sizes, momenta and the like."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from decentorch.errors import InputError


def numbers(
    name: str, value: Any, nodes: int | None = None, *, least: float = 0.0, below: float = math.inf
) -> float | list[float]:
    """Return a setting as one float, or as a list with one for each of the ``nodes``."""
    if type(value) is float and least <= value < below:
        return value
    try:
        array = np.asarray(value.tolist() if isinstance(value, Tensor) else value)
        array = array.astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}={value!r} is not a number. Give one number, or one for each node.") from error
    if nodes is not None and array.shape not in ((), (nodes,)):
        size = array.size if array.ndim == 1 else array.shape
        raise InputError(f"{name} has {size} values for {nodes} nodes. Give one number, or one for each node.")
    for index in np.flatnonzero(~((array >= least) & (array < below)))[:1]:
        where = f" at node {index}" if array.ndim else ""
        limit = f" and below {below:g}" if below < math.inf else ""
        raise InputError(
            f"{name}={array.flat[index]}{where} is not allowed: give a finite number of at least {least:g}{limit}."
        )
    return array.tolist()
