"""Whole objects as users save them, and how each goes on afterwards. It uses public names only.

With a release on PYTHONPATH, `python -P tests/compat/samples.py FOLDER` stores the objects, what each gave next
in that release, and the names in its modules.
"""

import ast
import copy
import json
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import torch
from torch import nn

import decentorch as dt
from decentorch.links import Differences, LogBits, TopK

GRAPH = nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])
CODED = Differences(LogBits(4))
INPUTS = torch.linspace(-1, 2, 3 * 4 * 2, dtype=torch.float64).sin().view(3, 4, 2)


class Heavy(torch.optim.Optimizer):
    """Stands for another library's optimizer."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def step(self):
        for group in self.param_groups:
            for each in group["params"]:
                velocity = self.state[each].setdefault("velocity", torch.zeros_like(each))
                each.data.sub_(velocity.mul_(0.5).add_(each.grad), alpha=group["lr"])


def compiled_with_another_optimizer():
    """A run with two groups, whose checkpoint names the parameters `_orig_mod.…`."""
    torch.manual_seed(0)
    models = [torch.compile(nn.Linear(2, 1).double(), backend="eager") for _ in range(3)]
    groups = [{"params": [models[0].bias], "lr": 0.1}]
    return models, dt.DecentralizedOptimizer(models, GRAPH, dt.algorithms.PushPull(Heavy), lr=0.02, param_groups=groups)


def model():
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.BatchNorm1d(3), nn.Linear(3, 1)).double()


def train(pair):
    models, optimizer = pair
    for _ in range(3):
        optimizer.zero_grad()
        sum(each(x).sub(x[:, :1]).square().mean() for each, x in zip(models, INPUTS, strict=True)).backward()
        optimizer.step()
    rows = [nn.utils.parameters_to_vector(each.parameters()).detach() for each in models]
    return [torch.stack(rows), optimizer.steps, optimizer.bytes_sent, sorted(optimizer.absent)]


def trained(algorithm, network, stacked=True, away=(), **settings):
    models = dt.Replicas(model(), 3) if stacked else [model() for _ in range(3)]
    optimizer = dt.DecentralizedOptimizer(models, network, algorithm, lr=0.02, **settings)
    optimizer.leave(*away)
    return (models, optimizer), train


def replicas():
    models = dt.Replicas(model(), 3)
    models[1].eval()
    return models, lambda models: [models(INPUTS).detach(), dict(models.state_dict())]


def network(network):
    return network, lambda network: [
        repr(network),
        network.fingerprint,
        [torch.from_numpy(network.matrix("column", step).toarray()) for step in range(3)],
        dt.gossip.PushSum(network)(INPUTS),
    ]


def gossip(module):
    return module, lambda module: [module(INPUTS), module(INPUTS), module.bytes_sent]


def simulation(algorithm, network):
    run = dt.Simulation(dt.problems.synthetic_logistic(3, features=2), network, algorithm, lr=0.05, momentum=0.2)
    return run, lambda run: [run.step(3).x.clone(), run.steps, run.bytes_sent]


def loader():
    shards = dt.data.partition((torch.arange(24.0), torch.arange(24) % 3), 3)
    return dt.data.Loader(shards, 2), lambda loader: next(iter(loader))


def results():
    problem = dt.problems.synthetic_logistic(3, features=2)
    runs = dt.compare(problem, GRAPH, [entry := dt.Entry("central_nesterov", lr=0.1)], steps=3)
    tuned = dt.tune(problem, GRAPH, "arnh", steps=10, trials=15)
    return (entry, runs, tuned), lambda each: [repr(each), each[1][0].rows]


SAMPLES = {
    "replicas": replicas,
    "push_pull": lambda: trained("push_pull", GRAPH, momentum=0.5, param_groups=[{"params": ["3.bias"], "lr": 0.1}]),
    "adamw_list": lambda: trained(dt.algorithms.PushPull(torch.optim.AdamW), GRAPH, stacked=False, weight_decay=0.1),
    "dgd_away": lambda: trained(dt.algorithms.DGD(step_first=True), dt.graphs.ring(3), away=[1]),
    "addopt_coded": lambda: trained("addopt", dt.Network(GRAPH, link=CODED, drop=0.3)),
    "arnh_top_k": lambda: trained(dt.algorithms.ARNH(b=2), dt.Network(GRAPH, link=Differences(TopK(0.5)))),
    "network": lambda: network(dt.Network([GRAPH, GRAPH.reverse()], "lazy", link=torch.tanh, drop=0.2, seed=3)),
    "from_weights": lambda: network(dt.Network.from_weights(column=np.full((3, 3), 1 / 3))),
    "row_stochastic": lambda: gossip(dt.gossip.RowStochastic(dt.Network(GRAPH, link=CODED))),
    "exact_laplacian": lambda: gossip(dt.gossip.Laplacian(dt.Network(dt.graphs.ring(3), link=CODED), exact=True)),
    "push_sum": lambda: gossip(dt.gossip.PushSum(dt.Network(GRAPH, link=CODED, drop=0.3))),
    "simulation": lambda: simulation("frozen", dt.Network(GRAPH, link=CODED)),
    "simulation_push_pull": lambda: simulation("push_pull", dt.Network(GRAPH, drop=0.3)),
    "loader": loader,
    "results": results,
}


def names(package):
    """The functions, classes and constants that each module defines, apart from private ones."""
    found = {}
    for path in sorted(package.rglob("*.py")):
        body = ast.parse(path.read_text(encoding="utf-8")).body
        defined = [node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
        targets = [node.target for node in body if isinstance(node, ast.AnnAssign)]
        targets += [node.targets[0] for node in body if isinstance(node, ast.Assign)]
        defined += [each.id for each in targets if isinstance(each, ast.Name) and each.id.isupper()]
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        found[module] = " ".join(name for name in defined if not name.startswith("_") and name != "T")
    del found["decentorch.__main__"]
    return found


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    for name, build in SAMPLES.items():
        torch.manual_seed(0)
        thing, go_on = build()
        go_on(thing)
        torch.save({"object": thing, "next": go_on(copy.deepcopy(thing))}, folder / f"{name}.pt")
    (folder / "names.json").write_text(json.dumps(names(Path(dt.__file__).parent), indent=1) + "\n")
