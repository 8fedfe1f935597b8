"""Runs in decent-bench's own environment: for each count on standard input, take that many steps.

It reads the problem from the .npz file in its first argument. A count of 0 saves the iterates to the second.
"""

import sys

import networkx as nx
import numpy as np
from decent_array import interoperability as iop
from decent_bench.agents import Agent
from decent_bench.algorithms.p2p import ATC_Tracking
from decent_bench.costs import L2RegularizerCost, LogisticRegressionCost
from decent_bench.networks import P2PNetwork

iop.set_backend("numpy")
given = np.load(sys.argv[1])
agents = []
for features, labels in zip(given["features"], given["labels"], strict=True):
    samples = [
        (iop.from_numpy(row), iop.from_numpy(np.array([int(y > 0)]))) for row, y in zip(features, labels, strict=True)
    ]
    cost = LogisticRegressionCost(samples) + float(given["l2"]) * L2RegularizerCost((features.shape[1],))
    agents.append(Agent(cost, state_snapshot_period=10**9))
network = P2PNetwork(nx.from_numpy_array(given["adjacency"], edge_attr=None), agents)
method = ATC_Tracking(step_size=float(given["lr"]))
method.initialize(network)
done = 0
for line in sys.stdin:
    if count := int(line):
        for step in range(done, done := done + count):  # what its run() does, without the snapshots
            network._step(step)
            method.step(network, step)
    else:
        np.save(sys.argv[2], np.stack([iop.to_numpy(agent.x) for agent in agents]))
    print("ok", flush=True)
