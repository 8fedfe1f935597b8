"""NumPy's .npy and .npz files, never with pickles."""

import io
import tokenize
import zipfile
import zlib

import numpy as np

from decentorch.errors import InputError
from decentorch.files.labels import Labels, label_column
from decentorch.files.source import Source

FEATURES = {"x", "features", "data", "inputs"}
LABELS = {"y", "label", "labels", "target", "targets"}
DAMAGE = (
    ValueError,
    EOFError,
    RuntimeError,
    MemoryError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def load_arrays(source: Source) -> dict[str, np.ndarray]:
    try:
        loaded = np.load(io.BytesIO(source.data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"array": loaded}
        members = loaded.zip.infolist()
        if not members or not all(member.filename.endswith(".npy") for member in members):
            raise source.error("this is a workbook or a zip archive. Save the table as CSV, or unpack it.")
        source.require(sum(member.file_size for member in members))
        return dict(loaded)
    except InputError:
        raise
    except DAMAGE as error:
        if "allow_pickle" in str(error):
            problem = "it holds Python objects, which are unsafe to load. Save arrays of numbers or strings."
            raise source.error(problem) from None
        raise source.error(f"the file is cut short or damaged ({error}). Copy or save it again.") from None


def matrix(source: Source, array: np.ndarray) -> np.ndarray:
    """The array as a finite float64 matrix."""
    if array.ndim != 2 or not array.size or array.dtype.kind not in "biuf":
        found = f"shape {array.shape} and type {array.dtype}"
        raise source.error(f"the array has {found}. Save real numbers in rows and columns.")
    source.require(array.size * (2 if array.dtype == np.float64 else 10))
    if not (finite := np.isfinite(array)).all():
        i, j = np.unravel_index(finite.argmin(), array.shape)
        raise source.error(f"in row {i + 1}, column {j + 1}, {array[i, j]} is not finite. Correct it.")
    return array.astype(np.float64, copy=False)


def read_arrays(source: Source, label: str | int | None) -> tuple[np.ndarray, Labels]:
    arrays = load_arrays(source)
    if len(arrays) == 1:
        table = matrix(source, *arrays.values())
        column = label_column(source, label, table.shape[1])
        source.require(table.nbytes)
        return np.delete(table, column, axis=1), Labels(source, list(map(str, table[:, column].tolist())))

    def only(names: list[str], problem: str) -> np.ndarray:
        if len(names) != 1:
            raise source.error(f"{problem} The file holds {listing}.")
        return arrays.pop(names[0])

    listing = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    if label is None:
        names = [name for name in arrays if name.lower() in LABELS]
        names = names or [name for name, array in arrays.items() if array.ndim == 1]
    else:
        names = [name for name in arrays if name == label]
    targets = only(names, "name the array of labels by --label.")
    names = [name for name in arrays if name.lower() in FEATURES]
    names = names or [name for name, array in arrays.items() if array.shape[:1] == targets.shape[:1]]
    features = only(names, "save the features as X, with a row for each label.")
    features = matrix(source, features[:, None] if features.ndim == 1 else features)
    if targets.shape not in ((len(features),), (len(features), 1)):
        raise source.error(f"save one label for each row of features. The file holds {listing}.")
    cells = [y.decode(errors="backslashreplace") if isinstance(y, bytes) else y for y in targets.ravel().tolist()]
    return features, Labels(source, [str(cell).strip() for cell in cells])
