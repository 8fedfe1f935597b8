"""One node for each process, in a job that outlives any of them. Copy this file and make it yours.

decentorch launch --nproc 4 scripts/train_distributed.py
torchrun --standalone --nproc-per-node 4 --max-restarts 3 scripts/train_distributed.py
"""

import math
import os

import torch
from torch import nn

import decentorch as dt

NODES, STEPS, FOLDER = int(os.environ.get("WORLD_SIZE", 1)), 400, "runs/train_distributed"

torch.manual_seed(0)  # stand-in data, the same on every process
features = torch.randn(2048, 20)
labels = (features @ torch.randn(20, 4)).argmax(1)
loader = dt.data.Loader(dt.data.partition((features, labels), NODES, "sorted"), 32, nodes=dt.local_nodes(NODES))

torch.manual_seed(1 + dt.local_nodes(NODES).start)  # from here on each has its own, for dropout and augmentation
model = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 4))
optimizer = dt.DecentralizedOptimizer(model, dt.graphs.exponential(NODES), lr=0.05, momentum=0.9)
optimizer.broadcast()  # all start from node 0's weights; a process that rejoins keeps its neighbour's
dt.checkpoint.load(FOLDER, optimizer)  # for when the whole job has stopped

# The schedule, the batch and the end all follow optimizer.steps, which jumps when a process resumes or rejoins.
scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: math.cos(math.pi / 2 * optimizer.steps / STEPS) ** 2)
while optimizer.steps < STEPS:
    inputs, targets = loader.batch(optimizer.steps)  # shaped [1, 32, ...], since this process holds one node
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(inputs[0]), targets[0]).backward()
    optimizer.step()
    scheduler.step()
    if optimizer.steps % 100 == 0:
        dt.checkpoint.save(FOLDER, optimizer)

mean = optimizer.average_model()  # every process has to call this
if min(set(range(NODES)) - optimizer.absent) in optimizer.nodes:  # the first that is left
    print(f"accuracy {(mean(features).argmax(1) == labels).float().mean():.2%}")
    torch.save(mean.state_dict(), f"{FOLDER}/model.pt")
