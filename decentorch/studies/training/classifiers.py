"""The models and the data of ``decentorch train``: ten classes of 28 × 28 images."""

import os
from collections.abc import Callable

import torch
from torch import nn
from torch.utils.data import TensorDataset

from decentorch.data import mnist


def logistic() -> nn.Module:
    """One linear layer."""
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 10))


def mlp() -> nn.Module:
    """784-128-10."""
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def cnn() -> nn.Module:
    """Two convolutions and a linear layer."""
    first, second = (nn.Conv2d(before, after, 5) for before, after in ((1, 8), (8, 16)))
    return nn.Sequential(
        first, nn.MaxPool2d(2), nn.ReLU(), second, nn.MaxPool2d(2), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10)
    )


MODELS: dict[str, Callable[[], nn.Module]] = {model.__name__: model for model in (logistic, mlp, cnn)}


def standard_mnist(folder: str | os.PathLike[str] | None) -> list[TensorDataset]:
    """The training and the test set, as (pixel/255 − 0.1307)/0.3081 in the shape ``[count, 1, 28, 28]``."""
    parts = (part.tensors for part in mnist(folder))
    return [
        TensorDataset(images[:, None].float().div_(255).sub_(0.1307).div_(0.3081), digits) for images, digits in parts
    ]


def synthetic_images(seed: int) -> list[TensorDataset]:
    """4,000 and 1,000 noisy copies of ten random patterns, to try ``train`` without any files."""
    generator = torch.Generator().manual_seed(seed)
    patterns, labels = torch.randn(10, 1, 28, 28, generator=generator), torch.arange(5000) % 10
    images = 0.2 * patterns[labels] + torch.randn(5000, 1, 28, 28, generator=generator)
    return [TensorDataset(images[part], labels[part]) for part in (slice(4000), slice(4000, None))]
