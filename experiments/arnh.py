"""Section 4 of Ren: ARNH on 10 nodes with lazy weights, in both readings of its Nesterov term's sign."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

import decentorch as dt
from decentorch.algorithms import ARNH
from experiments.panel import Panel, experiment

FORMS = {"eq. (6)": 1, "eq. (10)": -1}


class Subtracting(ARNH):
    """Eq. (10) for the tuner: the Nesterov coefficient is tied to −β."""

    def option_ranges(self, network: dt.Network, lr: Tensor, momentum: Tensor) -> dict[str, tuple[Any, Any]]:
        return super().option_ranges(network, lr, momentum) | {"nesterov": (-momentum, -momentum)}


def instance(seed: int) -> tuple[dt.problems.Problem, dt.Network]:
    """The paper gives no sizes. Here: ten samples a node, five features, δ = 1, and links with chance 0.4."""
    rng = np.random.default_rng(seed)
    problem = dt.problems.Logistic(rng.normal(size=(100, 5)), rng.choice([-1, 1], 100), 10, l2=0.1, scale=10)
    return problem, dt.Network(dt.graphs.erdos_renyi(10, 0.4, directed=True, seed=seed), "lazy")


@experiment(seeds=10)
def arnh_momentum(seed: int) -> Iterator[Panel]:
    entries = [
        dt.Entry(ARNH(b=130, nesterov=sign * beta), f"{form}: {beta}", momentum=beta)
        for form, sign in FORMS.items()
        for beta in (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
    ]
    yield Panel("Step 300, α = 0.004, b = 130", *instance(seed), entries, sweep="β", lr=0.004, steps=300, tolerance=0)


@experiment(seeds=10)
def arnh_b(seed: int) -> Iterator[Panel]:
    entries = [
        dt.Entry(ARNH(b=b, nesterov=sign * 0.3), f"{form}: {b}", momentum=0.3)
        for form, sign in FORMS.items()
        for b in (0, 20, 50, 90, 130, 170, 210)
    ]
    yield Panel("Step 300, α = 0.004, β = 0.3", *instance(seed), entries, sweep="b", lr=0.004, steps=300, tolerance=0)


@experiment(seeds=5)
def arnh_rivals(seed: int) -> Iterator[Panel]:
    rng = np.random.default_rng(seed)
    lrs, betas = rng.uniform(0.0035, 0.0045, 10).tolist(), rng.uniform(0.3, 0.35, 10)
    per_node = [
        dt.Entry(ARNH(b=130, nesterov=(sign * betas).tolist()), f"arnh, {form} per node", lrs, betas.tolist())
        for form, sign in FORMS.items()
    ]
    tuned = [dt.Entry("arnh", "arnh, eq. (6) tuned"), dt.Entry(Subtracting(), "arnh, eq. (10) tuned")]
    rivals = ["frost", "frozen", "ab", "abm", "abn", "addopt"]
    yield Panel("Against tuned rivals", *instance(seed), [*per_node, *tuned, *rivals], steps=1500)
