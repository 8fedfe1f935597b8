"""The two logistic regressions that ``decentorch compare`` ships with."""

import os

import numpy as np

from decentorch.data.mnist import mnist
from decentorch.errors import InputError, whole
from decentorch.problems.linear import Logistic
from decentorch.tools import memory


def synthetic_logistic(
    nodes: int, *, samples: int = 5, features: int = 10, l2: float = 0.01, l1: float = 0.0, seed: int = 0
) -> Logistic:
    """Standard normal features with a bias, and labels from a noisy hidden hyperplane.

    The default sizes are those of the ABN paper. ``samples`` counts one node's.
    """
    count = whole("nodes", nodes) * whole("samples", samples)
    memory.require(40 * count * whole("features", features), f"Synthetic data for {nodes:,} nodes", "Use fewer nodes.")
    rng = np.random.default_rng(whole("seed", seed, 0))
    points = rng.normal(size=(count, features))
    labels = np.where(points @ rng.normal(size=features) + rng.logistic(size=count) > 0, 1.0, -1.0)
    return Logistic(np.c_[points, np.ones(count)], labels, nodes, l2=l2, l1=l1)


def mnist_logistic(
    nodes: int = 16, folder: str | os.PathLike[str] | None = None, *, l2: float = 1 / 12_000, l1: float = 0.0
) -> Logistic:
    """MNIST's 2s (+1) against its 6s (−1), in file order: 12,000 to train on and the other 1,866 to test.

    A 1 is appended to the raw pixels, and each row is then scaled to unit length.
    """
    train, test = mnist(folder)
    images, digits = (np.concatenate([part.tensors[i].numpy() for part in (train, test)]) for i in (0, 1))
    chosen = (digits == 2) | (digits == 6)
    if chosen.sum() <= 12_000:
        raise InputError(f"These files hold {chosen.sum()} 2s and 6s, and MNIST has 13,866. Use the published files.")
    rows = np.c_[images[chosen].reshape(chosen.sum(), -1), np.ones(chosen.sum())]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    labels = np.where(digits[chosen] == 2, 1.0, -1.0)
    return Logistic(rows[:12_000], labels[:12_000], nodes, l2=l2, l1=l1, test=(rows[12_000:], labels[12_000:]))
