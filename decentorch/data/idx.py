"""The IDX files in which MNIST and its likes are published."""

import math
from pathlib import Path

import numpy as np

from decentorch.errors import InputError
from decentorch.files.source import Source

_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def read_idx(path: Path) -> tuple[np.ndarray, bytes]:
    """The array, and the file's unpacked content."""
    content = Source(path).data
    if len(content) > 4 and content[:2] == b"\0\0" and content[2] in _TYPES and len(content) >= 4 + 4 * content[3] > 4:
        kind, shape = np.dtype(_TYPES[content[2]]), np.frombuffer(content, ">u4", content[3], 4).tolist()
        if len(content) == (start := 4 + 4 * len(shape)) + math.prod(shape) * kind.itemsize:
            return np.frombuffer(content, kind, offset=start).reshape(shape).astype(kind.newbyteorder("=")), content
    raise InputError(f"{path} is damaged or cut short: its length does not match an IDX header. Get the file again.")
