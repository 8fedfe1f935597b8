"""NumPy's .npy and .npz files, never with pickles, and MATLAB's .mat files."""

import io
import math
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np
from scipy import sparse

from decentorch.files.features import Grid, spelled
from decentorch.files.labels import Labels, label_column
from decentorch.files.source import Source

FEATURES = {"x", "features", "data", "inputs", "images"}
LABELS = {"y", "label", "labels", "target", "targets"}
DAMAGE = (ValueError, EOFError, RuntimeError, tokenize.TokenError, zipfile.BadZipFile, zlib.error)


def members(source: Source) -> list[str]:
    """The names in a zip archive, or none if the file is something else."""
    if not source.data.startswith(b"PK") or not source.holds_arrays:
        return []
    with source.parsing("as an archive"):
        entries = zipfile.ZipFile(io.BytesIO(source.data)).infolist()
    source.require_unpacked(size := sum(entry.file_size for entry in entries))
    source.require(size)
    return [entry.filename for entry in entries]


def load_arrays(source: Source) -> dict[str, Any]:
    """The dense and sparse arrays by name."""
    if source.data.startswith(b"MATLAB"):
        return _matlab(source)
    names = members(source)
    if source.data.startswith(b"PK") and not (names and all(name.endswith(".npy") for name in names)):
        raise source.error("this is a workbook or a zip archive. Save the table as CSV, or unpack it.")
    with source.parsing("as NumPy's"):
        try:
            if "format.npy" in names and "shape.npy" in names:
                return {"array": _checked(sparse.load_npz(io.BytesIO(source.data)))}
            loaded = np.load(io.BytesIO(source.data), allow_pickle=False)
            return {"array": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except DAMAGE as error:
            if "allow_pickle" not in str(error):
                raise
    raise source.error("it holds Python objects, which are unsafe to load. Save arrays of numbers or strings.")


def _matlab(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    if source.data.startswith(b"MATLAB 7.3"):
        raise source.error("this is a .mat file of version 7.3, which is HDF5. Save it with -v7.")
    with source.parsing("as MATLAB's"):
        listed = whosmat(io.BytesIO(source.data))
        wanted = [name for name, _, kind in listed if kind not in ("struct", "object", "function")]
        source.require_unpacked(size := sum(math.prod(shape) for _, shape, kind in listed if kind != "sparse"))
        source.require(16 * size)
        loaded = loadmat(io.BytesIO(source.data), variable_names=wanted, simplify_cells=True)
        arrays = {name: _checked(loaded[name]) for name in wanted}
    if not (arrays := {name: array for name, array in arrays.items() if array.ndim}):
        raise source.error("it holds no matrix outside a struct. Save the fields as variables: save(…, '-struct', …).")
    return arrays


def _checked(array: Any) -> Any:
    if not sparse.issparse(array):
        return np.asarray(array)
    getattr(array, "check_format", bool)()  # SciPy trusts the indices
    return sparse.coo_array(array)


def matrix(source: Source, array: Any, *, gaps: bool = False) -> Any:
    """The array as a float64 matrix. It has to be finite, unless ``gaps`` are allowed."""
    if array.ndim != 2 or 0 in array.shape or array.dtype.kind not in "biuf":
        found = f"shape {array.shape} and type {array.dtype}"
        raise source.error(f"the array has {found}. Save real numbers in rows and columns.")
    source.require(10 * array.size + 8 * array.shape[0])
    values = array.data if sparse.issparse(array) else array
    if (sparse.issparse(array) or not gaps) and not (finite := np.isfinite(values)).all():
        k = finite.argmin()
        i, j = (array.row[k], array.col[k]) if sparse.issparse(array) else np.unravel_index(k, array.shape)
        raise source.error(f"in row {i + 1}, column {j + 1}, {values.flat[k]} is not finite. Correct it.")
    return array.astype(np.float64, copy=False)


def pair(source: Source, arrays: dict[str, Any], label: str | int | None) -> tuple[Any, Labels]:
    """The array of inputs, with a first dimension of samples, and their labels."""
    arrays, listing = dict(arrays), ", ".join(f"{name} {array.shape}" for name, array in arrays.items())

    def only(names: list[str], problem: str) -> str:
        if len(names) != 1:
            raise source.error(f"{problem} The file holds {listing}.")
        return names[0]

    if label is None:
        names = [name for name in arrays if name.lower() in LABELS]
        names = names or [name for name, array in arrays.items() if array.ndim == 1]
    else:
        names = [name for name in arrays if name == label]
    targets = arrays.pop(target := only(names, "name the array of labels by --label."))
    names = [name for name in arrays if name.lower() in FEATURES]
    names = names or [name for name, array in arrays.items() if array.shape[:1] == targets.shape[:1]]
    inputs = arrays[name := only(names, "save the features as X, with a row for each label.")]
    if sparse.issparse(targets) or not inputs.ndim or targets.shape not in (inputs.shape[:1], (inputs.shape[0], 1)):
        raise source.error(f"save one label for each row of features. The file holds {listing}.")
    source.notes.append(f"The features are the array {name!r}.")
    labels = Labels(source, spelled(targets.ravel().tolist()), certain=True, name=f"the array {target!r}")
    return inputs[:, None] if inputs.ndim == 1 else inputs, labels


def read_arrays(source: Source, label: str | int | None) -> tuple[Grid | sparse.csr_array, Labels]:
    """One array is a table. Of several, one has the features and one the labels."""
    if len(arrays := load_arrays(source)) > 1:
        inputs, labels = pair(source, arrays, label)
        features = matrix(source, inputs, gaps=True)
        return sparse.csr_array(features) if sparse.issparse(features) else Grid.of(features), labels
    if sparse.issparse(table := matrix(source, *arrays.values(), gaps=True)):
        raise source.error("it holds one sparse matrix and no labels. Save both in LIBSVM format.")
    grid = Grid.of(table, target=(target := label_column(source, label, table.shape[1])))
    return grid, Labels(source, spelled(table[:, target].tolist()), certain=True, name=grid.name(target))
