"""Train an MLP on 16 nodes that each hold one or two of MNIST's digits. Copy this file and make it yours."""

import torch
from torch import nn

import decentorch as dt

NODES, EPOCHS = 16, 5

torch.manual_seed(0)
train, test = dt.data.mnist()
images, test_images = ((part.tensors[0] / 255 - 0.1307) / 0.3081 for part in (train, test))
shards = dt.data.partition((images, train.tensors[1]), NODES, "sorted")
loader = dt.data.Loader(shards, batch_size=32)

models = dt.Replicas(nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10)), NODES)
optimizer = dt.DecentralizedOptimizer(models, dt.graphs.exponential(NODES), "push_pull", lr=0.1, momentum=0.9)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS * len(loader))


@torch.no_grad()
def accuracy(model: nn.Module) -> float:
    return (model(test_images).argmax(1) == test.tensors[1]).float().mean().item()


with dt.Logger("runs/train_mnist", optimizer) as logger:
    for epoch in range(1, EPOCHS + 1):
        for inputs, targets in loader:  # shaped [NODES, 32, ...]
            optimizer.zero_grad()
            models.losses(nn.functional.cross_entropy, inputs, targets).sum().backward()
            optimizer.step()
            scheduler.step()
        mean, worst = accuracy(optimizer.average_model()), min(accuracy(model) for model in models)
        logger.log(accuracy=mean, worst_accuracy=worst)
        print(f"epoch {epoch}: mean model {mean:.2%}, worst node {worst:.2%}")

torch.save(optimizer.average_model().state_dict(), "runs/train_mnist/model.pt")
