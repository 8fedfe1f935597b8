"""Codes of a few bits each, packed into bytes along the last dimension."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def reinterpret(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The same bytes, read as another type."""
    width = tensor.shape[-1] * tensor.itemsize // dtype.itemsize
    return tensor.clone(memory_format=torch.contiguous_format).view(-1).view(dtype).view(*tensor.shape[:-1], width)


def packed_size(count: int, bits: int) -> int:
    """The bytes that ``pack`` makes of this many codes."""
    return sum(math.ceil(count * width / 8) for width in _fields(bits))


def pack(codes: Tensor, bits: int) -> Tensor:
    """uint8 codes below 2^bits, as bytes."""
    planes = []
    for width in _fields(bits):
        field = codes if width == bits else codes & (2**width - 1)
        first, *rest = pad(field, (0, -codes.shape[-1] % (8 // width))).chunk(8 // width, -1)
        for place, part in enumerate(rest, 1):
            first.add_(part, alpha=2 ** (width * place))
        planes.append(first)
        codes = codes if width == bits else codes >> width
    return torch.cat(planes, -1)


def unpack(packed: Tensor, bits: int, count: int) -> Tensor:
    """The codes again."""
    fields, shift, widths = [], 0, _fields(bits)
    for width, plane in zip(widths, packed.split([math.ceil(count * w / 8) for w in widths], -1), strict=True):
        parts = torch.cat([plane >> offset if offset else plane for offset in range(0, 8, width)], -1)
        field = parts[..., :count].bitwise_and_(2**width - 1)
        fields.append(field << shift if shift else field)
        shift += width
    return sum(fields[1:], fields[0])


def _fields(bits: int) -> list[int]:
    """Split a code's bits into widths that divide a byte."""
    return [width for width in (8, 4, 2, 1) if bits & width]
