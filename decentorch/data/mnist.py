"""MNIST (LeCun, Cortes and Burges; labelled by NIST), from its IDX files or through torchvision's download."""

import hashlib
import os
import shutil
import socket
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor
from torch.utils.data import TensorDataset

from decentorch.data.idx import read_idx
from decentorch.errors import InputError
from decentorch.tools.atomic import replacing

_MD5 = {  # of the unpacked files, since packing differs between sources
    "train-images-idx3-ubyte": "6bbc9ace898e44ae57da46a324031adb",
    "train-labels-idx1-ubyte": "a25bea736e30d166cdddb491f175f624",
    "t10k-images-idx3-ubyte": "2646ac647ad5339dbf082846283269ea",
    "t10k-labels-idx1-ubyte": "27ae3e4e09519cfbb04c329615203637",
}


def mnist(folder: str | os.PathLike[str] | None = None) -> tuple[TensorDataset, TensorDataset]:
    """The training and the test set: uint8 images of ``[count, 28, 28]``, and int64 digits.

    The folder defaults to ``DECENTORCH_DATA``, and then to ``~/.cache/decentorch``. The four IDX files, packed
    or not, may lie in it or under ``MNIST/raw``. They are only read. If none is there, they are downloaded.
    """
    root = home(folder)
    if not all(_find(root, name) for name in _MD5):
        with download_lock(root):
            if not any(_find(root, name) for name in _MD5):
                _download(root)
    images, digits, test_images, test_digits = (_read(root, name) for name in _MD5)
    for pictures, labels in ((images, digits), (test_images, test_digits)):
        if pictures.shape[1:] != (28, 28) or labels.shape != pictures.shape[:1] or (labels > 9).any():
            raise InputError(
                f"The files in {root} hold images of shape {tuple(pictures.shape)} and labels of shape "
                f"{tuple(labels.shape)}, which are not MNIST's. Replace them with the published files."
            )
    return TensorDataset(images, digits.long()), TensorDataset(test_images, test_digits.long())


def home(folder: str | os.PathLike[str] | None) -> Path:
    """Where published data sets are kept."""
    return Path(folder or os.environ.get("DECENTORCH_DATA") or "~/.cache/decentorch").expanduser()


def download_lock(root: Path) -> FileLock:
    """One rank downloads, and the rest wait."""
    key = hashlib.sha256(f"{Path.home()} {root.resolve()}".encode()).hexdigest()[:16]
    return FileLock(Path(tempfile.gettempdir(), f"decentorch-{key}.lock"))


@contextmanager
def impatient() -> Iterator[None]:
    """torchvision sets no timeout, and would hang behind a silent firewall."""
    patience = socket.getdefaulttimeout()
    socket.setdefaulttimeout(20)
    try:
        yield
    finally:
        socket.setdefaulttimeout(patience)


def _find(root: Path, name: str) -> Path | None:
    names = [spelling + ending for spelling in (name, name.replace("-idx", ".idx")) for ending in ("", ".gz")]
    paths = (root / place / each for place in ("", "MNIST/raw", "MNIST", "raw") for each in names)
    return next((path for path in paths if path.is_file()), None)


def _read(root: Path, name: str) -> Tensor:
    if not (path := _find(root, name)):
        raise InputError(f"{root} has some of MNIST's files, but not {name}. Put it, packed or not, beside them.")
    array, content = read_idx(path)
    if hashlib.md5(content, usedforsecurity=False).hexdigest() != _MD5[name]:
        warnings.warn(f"{path} differs from the published file, so results are not MNIST's.", stacklevel=4)
    return torch.from_numpy(array)


def _download(root: Path) -> None:
    from torchvision.datasets import MNIST

    try:
        with impatient(), tempfile.TemporaryDirectory() as scratch:  # so that a failure leaves nothing behind
            MNIST(scratch, download=True)
            _install(Path(scratch, "MNIST/raw"), root / "MNIST/raw")
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"MNIST is not in {root}, and could not be downloaded there. Put {', '.join(_MD5)} (packed as .gz or "
            "not) in that folder, or name their folder with --data-dir or DECENTORCH_DATA."
        ) from error


def _install(source: Path, folder: Path) -> None:
    """Let the four files appear at once, since another machine may be looking at the same folder."""
    staged = folder.with_name(f"{folder.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        for name in _MD5:
            with replacing(staged / name) as file:
                file.write((source / name).read_bytes())
        try:
            staged.rename(folder)
        except OSError:  # the folder holds something already
            for name in _MD5:
                (staged / name).replace(folder / name)
    finally:
        shutil.rmtree(staged, ignore_errors=True)
