"""Search step size, momentum and a method's own options, with many settings advancing in one tensor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from decentorch.algorithms import Algorithm
from decentorch.engine import Momentum, check_momentum
from decentorch.errors import InputError, positive, whole
from decentorch.network import Graphs, Network, as_network
from decentorch.problems import Problem
from decentorch.studies.comparing import metrics
from decentorch.studies.comparing.central import as_method
from decentorch.studies.comparing.simulation import Simulation, fitted, with_options

# Each round's share of the trials, and how far it looks around the best setting so far.
_ROUNDS = ((1 / 3, 0.5), *((2 / 15, width) for width in (0.2, 0.13, 0.08, 0.05, 0.025)))
_CHECKS, _CUTS = 32, (4, 8, 16)  # how often a round looks at its settings, and at which looks it halves them


class Tuned(NamedTuple):
    """The best setting found.

    Attributes:
        algorithm: The method with its tuned options.
        steps: About how many steps it took to reach the tolerance, or None if it did not.
        error: Its metric then, or at the end of the budget.
    """

    algorithm: Algorithm
    lr: float
    momentum: Any
    steps: int | None
    error: float


def tune(
    problem: Problem,
    network: Network | Graphs,
    algorithm: str | Algorithm = "push_pull",
    *,
    steps: int = 3000,
    tolerance: float = 1e-10,
    metric: str | None = None,
    momentum: Momentum | None = None,
    trials: int | None = None,
    batch: int = 1,
    seed: int = 0,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> Tuned:
    """Find the setting that reaches the tolerance in the fewest steps or, failing that, ends lowest.

    One round spreads settings over four decades of α and over β up to 0.98. Five more close in on the
    best. Each round drops those that diverge at once, and the worse half three times.

    Args:
        problem, network, algorithm: What to tune. Options that the algorithm object sets stay as they are.
        steps: The most steps that any setting gets.
        tolerance, metric: The goal, for ``"residual"``, ``"gap"`` or ``"stationarity"``.
        momentum: Keep this momentum or schedule, and tune the rest.
        trials: How many settings to try in all. Unset, 360, or 120 if the nodes hold over 2,000 parameters in all.
        batch, seed: As for ``Simulation``. The seed also places the settings.
        on_progress: Is called with the fraction done.
    """
    method, network = as_method(algorithm), as_network(network)
    require_tunable(method)
    if momentum is not None:
        check_momentum(method, momentum, network.nodes)
    goal = whole("steps", steps), positive("tolerance", tolerance, or_zero=True), metrics.choose(problem, metric)
    search = _Search(problem, network, fitted(problem, network, method), momentum, *goal, batch, whole("seed", seed, 0))
    variants, count = method.variants(), budget(problem, trials)
    best: tuple[Tuned, Algorithm, Tensor] | None = None
    centre = torch.full((search.dimensions(method),), 0.5, dtype=torch.float64, device="cpu")
    spread = torch.quasirandom.SobolEngine(len(centre), scramble=True, seed=seed)
    for done, (share, width) in enumerate(_ROUNDS):
        if best is None and done:  # everything diverged, so look at far smaller steps
            centre[0], width = centre[0] - 1, 0.5
        for variant in variants:
            points = centre + width * (2 * spread.draw(round(share * count / len(variants)), dtype=torch.float64) - 1)
            points[:, 1:].clamp_(0, 1)
            found = search.race(variant, points, best[0].steps if best else None)
            if found and (best is None or _rank(found[0]) < _rank(best[0])):
                best = found[0], variant, found[1]
        if best:
            centre = best[2]
        on_progress((done + 1) / len(_ROUNDS))
    return best[0] if best else Tuned(*search.single(variants[0], centre), None, math.inf)


def require_tunable(method: Algorithm) -> None:
    """Refuse a method whose settings cannot advance together."""
    if getattr(method, "optimizer", None):
        raise InputError(f"{method} steps through torch, which takes one setting at a time. Give it an lr.")


def budget(problem: Problem, trials: int | None) -> int:
    """How many settings each method gets to try."""
    default = 360 if problem.start.numel() <= 2000 else 120
    return default if trials is None else whole("trials", trials, 15)


def _rank(tuned: Tuned) -> tuple[float, float]:
    return math.inf if tuned.steps is None else tuned.steps, tuned.error


@dataclass
class _Search:
    """A point's coordinates, each about 0 to 1, stand for α, then β, then the method's options."""

    problem: Problem
    network: Network
    runs_on: Network
    momentum: Momentum | None
    steps: int
    tolerance: float
    metric: str
    batch: int
    seed: int

    def dimensions(self, method: Algorithm) -> int:
        tunes_momentum = method.has_momentum and self.momentum is None
        return 1 + tunes_momentum + len(method.option_ranges(self.runs_on, torch.ones(1), torch.zeros(1)))

    def settings(self, method: Algorithm, points: Tensor) -> tuple[Tensor, Any, dict[str, Tensor]]:
        columns = iter(points.T[:, None, :, None])
        lr = 10 ** (4 * next(columns) - 3) * method.lr_scale(self.runs_on) / self.problem.smoothness
        momentum: Any = 0.0 if self.momentum is None else self.momentum
        if method.has_momentum and self.momentum is None:
            momentum = largest = 1 - 0.02 ** (1.1 * next(columns) - 0.1).clamp(min=0)
        else:
            largest = torch.as_tensor(momentum(self.steps) if callable(momentum) else momentum, dtype=lr.dtype).max()
        ranges = method.option_ranges(self.runs_on, lr, largest)
        return lr, momentum, {name: low + (high - low) * next(columns) for name, (low, high) in ranges.items()}

    def single(self, method: Algorithm, point: Tensor) -> tuple[Algorithm, float, Any]:
        lr, momentum, options = self.settings(method, point[None])
        momentum = float(momentum) if self.momentum is None else momentum
        return with_options(method, {name: float(value) for name, value in options.items()}), float(lr), momentum

    def race(self, method: Algorithm, points: Tensor, to_beat: int | None) -> tuple[Tuned, Tensor] | None:
        """Run the points together until one reaches the tolerance or time is up, and return the leader."""
        lr, momentum, options = self.settings(method, points)
        run = Simulation(
            self.problem,
            self.network,
            with_options(method, options),
            lr=lr,
            momentum=momentum,
            batch=self.batch,
            seed=self.seed,
        )
        horizon = self.steps if to_beat is None else to_beat
        history = self._errors(run)[None]
        for check in range(1, _CHECKS + 1):
            before = run.steps
            if (target := check * horizon // _CHECKS) == before and check < _CHECKS:
                history = torch.cat([history, history[-1:]])
                continue
            errors = self._errors(run.step(target - before))
            history = torch.cat([history, errors[None]])
            alive = (errors <= metrics.BLOW_UP * history[0]).nonzero()[:, 0]
            if not len(alive):
                return None
            if errors.min() <= self.tolerance or check == _CHECKS:
                break
            if check in _CUTS:
                alive = alive[_promise(history[:, alive], check).argsort()[: max(2, len(alive) // 2)]]
            if len(alive) < len(errors):
                run.keep(alive.to(run.iterates.device))
                points, history = points[alive], history[:, alive]
        leader = int(errors.argmin())
        earlier, error = history[-2:, leader].tolist()
        reached = None
        if error <= self.tolerance:  # when, if the error fell at a steady rate since the last look
            share = (
                math.log(earlier / self.tolerance) / math.log(earlier / error)
                if 0 < error < self.tolerance < earlier
                else 1
            )
            reached = math.ceil(before + share * (run.steps - before))
        return Tuned(*self.single(method, points[leader]), reached, error), points[leader]

    def _errors(self, run: Simulation) -> Tensor:
        errors = metrics.METRICS[self.metric](self.problem, run.iterates)
        return errors.nan_to_num(math.inf, math.inf).double().cpu()


def _promise(history: Tensor, check: int) -> Tensor:
    """The better of two ranks: by the error now, and by where its trend leads. Momentum is slow to pay off."""
    now, earlier = (history[start : start + 2].amax(0).log() for start in (check - 1, check // 2 - 1))
    projected = now + (now - earlier) * (_CHECKS - check) / (check / 2)
    return torch.minimum(now.argsort().argsort(), projected.argsort().argsort())
