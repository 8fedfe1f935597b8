"""Choose a method's step size, momentum and order by short runs, scored on a part of the training set."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import Subset

from decentorch.data import Loader
from decentorch.errors import HazardWarning, InputError, NonFiniteGradient
from decentorch.optimizer.optimizer import DecentralizedOptimizer
from decentorch.replicas.replicas import Replicas
from decentorch.studies.training.loop import Job, Method

_MOMENTA = (0.0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
Move = Callable[[Method], Method | None]


class Trials:
    """A tenth of each shard, and 5,000 samples at most, is set aside. The score is the worst node's loss on those."""

    def __init__(self, job: Job, on_trial: Callable[[], None]) -> None:
        self.job, self.on_trial = job, on_trial
        share, rng = min(0.1, 5000 / len(job.train)), np.random.default_rng(job.seed)
        cut = [np.split(rng.permutation(each.indices), [int(share * len(each) + 0.5)]) for each in job.shards]
        if not len(held := np.concatenate([own for own, _ in cut])):
            raise InputError("The shards are too small to set samples aside for --tune. Use fewer nodes, or give --lr.")
        self._validation = [each.to(job.device) for each in job.train[torch.from_numpy(held)]]
        self._loader = Loader([Subset(job.train, rest.tolist()) for _, rest in cut], job.batch_size, seed=job.seed)
        self._whole = job.epochs * len(Loader(job.shards, job.batch_size))
        self._short = min(self._whole, max(100, self._whole // 5))
        self._scores: dict[tuple[Method, int], float] = {}

    def best(self, starts: Sequence[Method], *, fixed_momentum: bool) -> Method:
        """Climb from each start along α, and from the best along β and α again. Longer runs decide among the best."""
        self._scores.clear()
        best = min((self._climb(each, _scaled(2), _scaled(1 / 2)) for each in starts), key=self._score)
        if best.algorithm.has_momentum and not fixed_momentum:
            best = self._climb(best, *(_shifted(by, same_reach) for by in (1, -1) for same_reach in (True, False)))
        best = self._climb(best, _scaled(2**0.5), _scaled(2**-0.5))
        if self._score(best) == math.inf:
            raise InputError(f"{best.label} diverged at every step size down to {best.lr:.2g}. Check data and model.")
        finalists = sorted((method for method, _ in self._scores), key=self._score)[:3]
        careful = replace(best, lr=_rounded(best.lr / 2**0.5))  # a long run meets more of the steps that are too long
        return min([*finalists, careful], key=lambda each: self._score(each, min(self._whole, 3 * self._short)))

    def _climb(self, method: Method, *moves: Move) -> Method:
        for _ in range(12):
            if self._score(method) == math.inf:
                method = replace(method, lr=_rounded(method.lr / 4))
                continue
            others = (other for move in moves if (other := move(method)))
            if not (better := next((each for each in others if self._score(each) < self._score(method)), None)):
                break
            method = better
        return method

    def _score(self, method: Method, steps: int | None = None) -> float:
        if (key := (method, steps or self._short)) not in self._scores:
            try:
                with warnings.catch_warnings(action="ignore", category=HazardWarning):  # the run itself will warn
                    self._scores[key] = self._run(*key)
            except NonFiniteGradient:
                self._scores[key] = math.inf
            self.on_trial()
        return self._scores[key]

    def _run(self, method: Method, steps: int) -> float:
        job = self.job
        torch.manual_seed(job.seed)
        models = Replicas(job.model().to(job.device), method.network.nodes)
        settings = {"lr": method.lr, "momentum": method.momentum, "weight_decay": job.weight_decay}
        optimizer = DecentralizedOptimizer(models, method.network, method.algorithm, **settings)  # type: ignore[arg-type]
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = method.lr * job.share(step, steps)
            optimizer.zero_grad()
            inputs, targets = (each.to(job.device) for each in self._loader.batch(step))
            models.losses(cross_entropy, inputs, targets).sum().backward()
            optimizer.step()
        with torch.no_grad():
            inputs, targets = self._validation
            outputs = (torch.cat([model(batch) for batch in inputs.split(1000)]) for model in models.eval())
            worst = torch.stack([cross_entropy(each, targets) for each in outputs]).max()
        return float(worst) if worst < 10 * math.log(2 + int(targets.max())) else math.inf


def _scaled(factor: float) -> Move:
    return lambda method: replace(method, lr=_rounded(method.lr * factor))


def _shifted(by: int, same_reach: bool) -> Move:
    """The next momentum that does not break consensus, if asked with α/(1 − β) as it was."""

    def move(method: Method) -> Method | None:
        beyond = [each for each in _MOMENTA[::by] if by * (each - method.momentum) > 1e-9]
        known = len(list(method.algorithm.hazards(method.network, 0.0)))
        if not beyond or len(list(method.algorithm.hazards(method.network, beyond[0]))) > known:
            return None
        factor = (1 - beyond[0]) / (1 - method.momentum) if same_reach else 1
        return replace(method, momentum=beyond[0], lr=_rounded(method.lr * factor))

    return move


def _rounded(lr: float) -> float:
    return float(f"{lr:.2g}")
