"""Tell the format of a file of samples by its content, and read it."""

import os
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from decentorch.errors import InputError
from decentorch.files.arrays import read_arrays
from decentorch.files.columns import read_columns
from decentorch.files.libsvm import is_libsvm, read_libsvm
from decentorch.files.source import Source
from decentorch.files.table import Table


class Samples(NamedTuple):
    """Float64 features of shape [N, p], sparse for LIBSVM, and float64 targets of shape [N]."""

    features: np.ndarray | csr_array
    targets: np.ndarray


def read_samples(
    path: str | os.PathLike[str],
    *,
    label: str | int | None = None,
    classes: bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Samples:
    """Read a LIBSVM file, a text table or NumPy arrays, packed or not.

    Args:
        label: A column's name, its number (from 1, or from the end if negative), or an array's name.
            The default is the last column.
        classes: Whether the labels are two classes. The smaller number, or the word that sorts first,
            becomes -1 and the other +1. Otherwise they are real numbers.
        encoding: The encoding of text without a byte-order mark.
        decimal: The decimal mark, "." or ",".
        header: Whether the table has a row of column names.

    Raises:
        InputError: If the file is damaged, ambiguous or too large for the memory.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal {decimal!r} is not allowed: give '.' or ','.")
    source = Source(path, encoding)
    if source.holds_arrays:
        features, labels = read_arrays(source, label)
    elif is_libsvm(lines := source.lines(source.text())):
        if label not in (None, 1, "1"):
            raise source.error(f"LIBSVM has its label first on each line. Leave out --label {label}.")
        features, labels = read_libsvm(source, lines, decimal)
    else:
        features, labels = read_columns(Table(source, lines), label, decimal, header)
    if not features.shape[1]:
        raise source.error("there are labels but no features. Separate columns by commas, semicolons or tabs.")
    hint = " For two classes pass --loss logistic."
    return Samples(features, labels.signs() if classes else labels.numbers(hint))
