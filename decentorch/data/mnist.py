"""MNIST (LeCun, Cortes and Burges; labelled by NIST), from its IDX files or through torchvision's download."""

import gzip
import hashlib
import math
import os
import shutil
import socket
import tempfile
import uuid
import warnings
import zlib
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor
from torch.utils.data import TensorDataset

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
    root = Path(folder or os.environ.get("DECENTORCH_DATA") or "~/.cache/decentorch").expanduser()
    if not all(_find(root, name) for name in _MD5):
        key = hashlib.sha256(f"{Path.home()} {root.resolve()}".encode()).hexdigest()[:16]
        with FileLock(Path(tempfile.gettempdir(), f"decentorch-{key}.lock")):  # one rank downloads, and the rest wait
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


def _find(root: Path, name: str) -> Path | None:
    names = [spelling + ending for spelling in (name, name.replace("-idx", ".idx")) for ending in ("", ".gz")]
    paths = (root / place / each for place in ("", "MNIST/raw", "MNIST", "raw") for each in names)
    return next((path for path in paths if path.is_file()), None)


def _read(root: Path, name: str) -> Tensor:
    if not (path := _find(root, name)):
        raise InputError(f"{root} has some of MNIST's files, but not {name}. Put it, packed or not, beside them.")
    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
        dimensions = content[3] if content[:3] == b"\0\0\x08" else 0
        shape = np.frombuffer(content, ">u4", dimensions, 4).tolist()
        if not dimensions or len(content) != 4 + 4 * dimensions + math.prod(shape):
            raise ValueError("its length does not match an IDX header")
    except (OSError, EOFError, ValueError, IndexError, zlib.error) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Replace it with the published file.") from error
    if hashlib.md5(content, usedforsecurity=False).hexdigest() != _MD5[name]:
        warnings.warn(f"{path} differs from the published file, so results are not MNIST's.", stacklevel=4)
    return torch.from_numpy(np.frombuffer(content, np.uint8, offset=4 + 4 * dimensions).reshape(shape).copy())


def _download(root: Path) -> None:
    from torchvision.datasets import MNIST

    patience = socket.getdefaulttimeout()
    socket.setdefaulttimeout(20)  # torchvision sets none, and would hang behind a silent firewall
    try:
        with tempfile.TemporaryDirectory() as scratch:  # so that a failure leaves nothing behind
            MNIST(scratch, download=True)
            _install(Path(scratch, "MNIST/raw"), root / "MNIST/raw")
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"MNIST is not in {root}, and could not be downloaded there. Put {', '.join(_MD5)} (packed as .gz or "
            "not) in that folder, or name their folder with --data-dir or DECENTORCH_DATA."
        ) from error
    finally:
        socket.setdefaulttimeout(patience)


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
