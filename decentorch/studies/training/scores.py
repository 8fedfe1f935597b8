"""Score a classifier's nodes, and their mean, in mid-training."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from decentorch.optimizer.optimizer import DecentralizedOptimizer
from decentorch.replicas.replicas import Replicas


def sample(data: TensorDataset, count: int) -> tuple[Tensor, ...]:
    """The same few images every time."""
    return data[torch.randperm(len(data), generator=torch.Generator().manual_seed(0))[:count]]


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """``eval()`` for a while. Each part then gets its own mode back."""
    modes = [(each, each.training) for each in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for each, mode in modes:
            each.training = mode


@torch.no_grad()
def score(models: Replicas, optimizer: DecentralizedOptimizer, training: Any, test: Any) -> dict[str, float]:
    """The mean model's loss and accuracy, the worst node's accuracy, and the consensus error. A collective."""
    device = next(models.parameters()).device

    def outputs(model: nn.Module, images: Tensor) -> Tensor:
        with evaluating(model):
            return torch.cat([model(batch.to(device)).cpu() for batch in images.split(1000)])

    def accuracy(model: nn.Module) -> float:
        return float((outputs(model, test[0]).argmax(1) == test[1]).double().mean())

    mean = optimizer.average_model()
    own = [accuracy(models[row]) for row, node in enumerate(optimizer.nodes) if node not in optimizer.absent]
    return {
        "loss": float(cross_entropy(outputs(mean, training[0]), training[1])),
        "accuracy": accuracy(mean),
        "worst_accuracy": min(optimizer._wire.transport.gather(min(own, default=1.0))),
        "consensus_error": optimizer.consensus_error(),
    }
