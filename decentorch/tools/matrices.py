"""Store a mixing matrix, and multiply by it, in whichever way is fastest for its shape."""

import warnings

import numpy as np
import torch
from torch import Tensor

from decentorch.tools.devices import has_csr

_SMALL = 1_000_000  # multiplications, below which the cost of starting a product matters most


def csr(rows: np.ndarray, columns: np.ndarray, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A sparse torch matrix from entries that are sorted by row."""
    starts = np.searchsorted(rows, np.arange(shape[0] + 1))
    indices = (torch.from_numpy(each.astype(np.int32)).to(values.device) for each in (starts, columns))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # torch calls its CSR support a beta
        return torch.sparse_csr_tensor(next(indices), next(indices), values, shape, check_invariants=False)


def matrix_for(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int], like: Tensor
) -> Tensor:
    """A matrix to multiply rows such as ``like``'s by: dense if it is well filled or small, and otherwise sparse."""
    cells = shape[0] * shape[1]
    small = cells <= 1024 and cells * like[0].numel() < _SMALL
    if small or len(values) >= 0.4 * cells or like.itemsize < 4 or not has_csr(like.device):
        dense = np.zeros(shape)
        dense[rows, columns] = values
        return torch.from_numpy(dense).to(like)
    order = np.lexsort((columns, rows))
    return csr(rows[order], columns[order], torch.from_numpy(values[order]).to(like), shape)


def product(matrix: Tensor, values: Tensor, out: Tensor | None) -> Tensor:
    """``matrix`` times the rows of ``values``, which may have any shape."""
    rows, columns = matrix.shape
    if out is None:
        return torch.mm(matrix, values.flatten(1)).view(rows, *values.shape[1:])
    if not out.is_contiguous():
        return out.copy_(product(matrix, values, None))
    if matrix.layout is not torch.strided:
        out.flatten(1).addmm_(matrix, values.flatten(1), beta=0)  # a sparse mm would first fill `out` with zeros
    elif torch.is_inference_mode_enabled() and out.is_cpu and out.itemsize > 2 and columns * out.numel() < _SMALL:
        # In a simulation, NumPy's kernels for small matrices take about half the time of torch's.
        np.matmul(matrix.numpy(), values.numpy().reshape(columns, out.numel() // rows), out.numpy().reshape(rows, -1))
    else:
        torch.mm(matrix, values.flatten(1), out=out.flatten(1))
    return out
