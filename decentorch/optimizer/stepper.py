"""The machinery under the optimizer: it keeps a bucket for each group, and takes them all through a step."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from decentorch.algorithms import Algorithm
from decentorch.engine import check_absence, warn_of_hazards
from decentorch.gossip.wire import Wire
from decentorch.network import Network
from decentorch.optimizer import groups, handover
from decentorch.optimizer.bucket import Bucket, placement
from decentorch.optimizer.models import Models
from decentorch.optimizer.overlap import Overlap
from decentorch.transports import Remote, Transport


class Stepper:
    """A method at work on this process's models.

    Attributes:
        groups: The optimizer's ``param_groups``, as ``follow`` last saw them.
        buckets: The trainable parameters of each group, by the group's index.
        schedule: The momentum, if it is a function of the step.
        restart_due: Whether the method is to start from the parameters as the next step finds them.
        expected_lrs: After a jump to another step, what a scheduler should have set by the next one.
        checkpoints: The folders and steps that were saved.
        safe_momentum: The momentum up to which there is no new hazard to warn of.
    """

    def __init__(
        self,
        models: Models,
        algorithm: Algorithm,
        network: Network,
        transport: Transport | None,
        schedule: Callable[[int], Any] | None,
    ) -> None:
        wire = Wire(network, transport, algorithm.round_length())
        self.models, self.algorithm, self.wire, self.schedule = models, algorithm, wire, schedule
        self.groups: list[dict[str, Any]] = []
        self.buckets: dict[int, Bucket] = {}
        self.restart_due, self.safe_momentum = True, 0.0
        self.transport, self.remote = wire.transport, isinstance(wire.transport, Remote)
        self.expected_lrs: list[float] = []
        self.checkpoints: set[tuple[Path, int]] = set()
        self._marks: list[Any] = []
        self._overlap: Overlap | None = None

    def contents(self, *, with_types: bool = False) -> list[str]:
        """Which parameter is trained in which group."""
        return [
            f"{name} trained in group {index}" + (f" in {bucket.x.dtype}" if with_types else "")
            for index, bucket in self.buckets.items()
            for name in bucket.names
        ]

    def regrouped(self) -> None:
        """Note that parameters have moved between groups."""
        self._marks = []

    @torch.no_grad()
    def follow(self, param_groups: list[dict[str, Any]]) -> None:
        """Follow the models after ``.to()``, freezing or regrouping. A group with other members starts afresh."""
        self.groups = param_groups
        if self.models.marks() == self._marks:
            return
        self.models.require_alike()
        self.cancel_early()
        old, trained = self.buckets, {index: self._trained(group) for index, group in enumerate(param_groups)}
        self.buckets = {index: self._bucket(names, old.get(index)) for index, names in trained.items() if names}
        if self.remote and self.buckets != old:
            self.transport.regrouped(self.contents(with_types=True))
            self._overlap = Overlap(self.buckets.values(), self._begin_early)
        self._marks = self.models.marks()

    def step(self, param_groups: list[dict[str, Any]], grad_scale: Tensor | None) -> list[int]:
        """Take one step, and return the nodes whose gradient was not finite.

        If there are any, a simulation stays as it was. A process has to go on, or its neighbours would wait.
        """
        self.follow(param_groups)
        if not self.transport.begin_step():
            return []
        if self.expected_lrs:
            handover.check_lrs(self.groups, self.expected_lrs, self.wire.step)
            self.expected_lrs = []
        self._prepare()
        broken = self._gather(grad_scale)
        if not broken or self.remote:
            for bucket in self.buckets.values():
                bucket.decay()
                bucket.step()
            self.wire.advance()
        return broken

    def cancel_early(self) -> None:
        """Discard what was sent ahead of the step, because x or the state is about to be replaced."""
        if self._overlap:
            self._overlap.cancel()

    def restart(self) -> None:
        """Have the next step start the method afresh."""
        self.cancel_early()
        self.restart_due = True

    def set_absent(self, absent: frozenset[int]) -> None:
        """From now on these nodes are away, and all others are present."""
        wire = self.wire
        self.transport.agree({"step": wire.step, "absent nodes": str(sorted(absent))})
        if absent != wire.absent:
            check_absence(self.algorithm, wire.network, absent)
            self.restart()  # a node that leaves takes its share of the tracker along
            wire.set_absent(absent)

    # What a transport between processes asks for: see ``Worker``.

    def standing(self) -> tuple[int, int, bool]:
        return self.wire.step, self.wire.bytes_sent, self.restart_due

    def idle_step(self) -> None:
        with torch.inference_mode(False), torch.no_grad():
            self._prepare()
            for bucket in self.buckets.values():
                bucket.g.zero_()
                bucket.step()
            self.wire.advance()

    def settle(self) -> None:
        for bucket in self.buckets.values():
            bucket.engine.settle()

    def cancel_transfers(self) -> None:
        self.cancel_early()

    def regroup(self, lost: frozenset[int], bridges: sparse.csr_array | None, sent: int, *, restart: bool) -> None:
        self.restart_due |= restart
        self.wire.bytes_sent = sent
        self.wire.set_absent(lost, bridges)

    def hand_over(self) -> Any:
        return handover.give(self.models, self.buckets.values(), self.groups)

    def take_over(self, state: Any, step: int) -> None:
        with torch.inference_mode(False), torch.no_grad():
            self.expected_lrs = handover.take(state, self.models, self.buckets.values(), self.groups)
        self.wire.seek(step)

    def _trained(self, group: dict[str, Any]) -> list[str]:
        return [name for name in self.models.names(group["params"]) if self.models.parameters[name][0].requires_grad]

    def _bucket(self, names: list[str], before: Bucket | None) -> Bucket:
        if before is None or before.names != names:
            return Bucket(self.models, names, self.algorithm, self.wire)
        if placement(self.models, names) == (before.x.dtype, before.x.device):
            before.adopt()
            return before
        moved = Bucket(self.models, names, self.algorithm, self.wire)
        moved.engine.load_node_states(before.engine.node_states())
        return moved

    def _begin_early(self) -> None:
        self.follow(self.groups)
        if not self.transport.cut_off:
            self._begin()

    def _prepare(self) -> None:
        if self._overlap:
            self._overlap.finish(self.wire.step)
        self._begin()
        for index, bucket in self.buckets.items():
            self._configure(self.groups[index], bucket)

    def _begin(self) -> None:
        for bucket in self.buckets.values():
            bucket.load()
            if self.restart_due:
                bucket.engine.restart()
            bucket.engine.send_early()
        self.restart_due = self.transport.cut_off  # so that all nodes start afresh at the same step

    def _configure(self, group: dict[str, Any], bucket: Bucket) -> None:
        if self.schedule and group.get("momentum_scheduled"):
            group["momentum"] = self.schedule(self.wire.step)
        if (settings := groups.current(group)) == bucket.settings:
            return
        lr, momentum = groups.per_node(settings, self.algorithm, self.wire.network.nodes)
        if (
            highest := max(momentum) if isinstance(momentum, list) else momentum
        ) > self.safe_momentum:  # a scheduler or a group has raised it
            warned = warn_of_hazards(self.algorithm, self.wire.network, highest)
            self.safe_momentum = math.inf if warned else highest + 0.02
        bucket.engine.configure(lr, momentum, settings)
        bucket.settings = settings

    def _gather(self, scale: Tensor | None) -> list[int]:
        """Collect the gradients. Zero those of the nodes where one is not finite, and return these nodes."""
        gradients = [bucket.gather() for bucket in self.buckets.values()]
        if scale is not None:
            gradients = [g.div_(scale) for g in gradients]
        if all(math.isfinite(g.sum()) for g in gradients):
            return []
        rows = sorted({row for g in gradients for row in g.isfinite().all(1).logical_not().nonzero().view(-1).tolist()})
        for g in gradients:
            g[rows] = 0
        nodes = self.transport.nodes
        return [nodes[row] for row in rows if nodes[row] not in self.wire.absent]


def identity(models: Models, algorithm: Algorithm, network: Network) -> dict[str, Any]:
    """What a saved state, or another process, has to have in common with an optimizer."""
    return {
        "method": repr(algorithm),
        "graph": network.fingerprint,
        "link": repr(network.link),
        "model": models.layout(),
    }
