"""One node for each process, with checkpoints. Copy this file and make it yours.

torchrun --standalone --nproc-per-node 4 --max-restarts 3 scripts/train_distributed.py
"""

import os

import torch
from torch import nn

import decentorch as dt

NODES, EPOCHS, FOLDER = int(os.environ.get("WORLD_SIZE", 1)), 10, "runs/train_distributed"

torch.manual_seed(0)  # stand-in data, the same on every process
features = torch.randn(2048, 20)
labels = (features @ torch.randn(20, 4)).argmax(1)

model = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 4))
optimizer = dt.DecentralizedOptimizer(model, dt.graphs.exponential(NODES), lr=0.05, momentum=0.9, timeout=60)
optimizer.broadcast()  # all start from node 0's weights
loader = dt.data.Loader(dt.data.partition((features, labels), NODES, "sorted"), 32, nodes=optimizer.nodes)

if saved := dt.checkpoint.load(FOLDER, optimizer):
    loader.load_state_dict(saved["loader"])

while loader.epoch < EPOCHS:
    for inputs, targets in loader:  # shaped [1, 32, ...], since this process holds one node
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs[0]), targets[0]).backward()
        optimizer.step()
    dt.checkpoint.save(FOLDER, optimizer, {"loader": loader.state_dict()})

mean = optimizer.average_model()  # every process has to call this
if 0 in optimizer.nodes:
    print(f"accuracy {(mean(features).argmax(1) == labels).float().mean():.2%}")
    torch.save(mean.state_dict(), f"{FOLDER}/model.pt")
