"""The machinery under the optimizer: it keeps the parameters in buckets, and takes them all through a step."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from decentorch.algorithms import Algorithm
from decentorch.algorithms.local_step import LocalStep
from decentorch.engine import check_absence, warn_of_hazards
from decentorch.engine.torch_local import is_stock
from decentorch.errors import InputError
from decentorch.gossip.wire import Wire
from decentorch.network import Network
from decentorch.optimizer import groups, handover
from decentorch.optimizer.bucket import Bucket, placement
from decentorch.optimizer.models import Models
from decentorch.optimizer.overlap import Overlap
from decentorch.prox import prox_of
from decentorch.transports import Remote, Transport
from decentorch.transports.base import AFTER_LOAD


class Stepper:
    """A method at work on this process's models.

    Attributes:
        groups: The optimizer's ``param_groups``, as ``follow`` last saw them.
        buckets: The trainable parameters, by the index of their first group.
        joint: Whether all groups on a device share a bucket, since the local optimizer may look across them.
        ever_trained: The parameters that have been in a bucket.
        training: What ``train()`` or ``eval()`` has last set, if anything.
        borrowed: After a state was loaded, and until the ranks have compared this, whether it was another node's.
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
        local = getattr(algorithm, "optimizer", None) if isinstance(algorithm, LocalStep) else None
        self.joint = bool(local) and not is_stock(local)
        self.training: bool | None = None
        self.borrowed: bool | None = None
        self.ever_trained: set[str] = set()
        self._marks: list[Any] = []
        self._overlap: Overlap | None = None

    def contents(self, *, with_types: bool = False) -> list[str]:
        """Which parameter is trained in which group."""
        return [
            f"{name} trained in group {index}"
            + " without the prox" * (bucket.engine.algorithm is not self.algorithm)
            + f" in {bucket.x.dtype}" * with_types
            for bucket in self.buckets.values()
            for index, names in bucket.members.items()
            for name in names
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
        old = self.buckets
        self.buckets = {min(members): self._bucket(members, old.get(min(members))) for members in self._members()}
        self.ever_trained.update(*(bucket.names for bucket in self.buckets.values()))
        self.show_learned()
        if self.remote and self.buckets != old:
            self.transport.regrouped(self.contents(with_types=True))
            self._overlap = Overlap(self.buckets.values(), self._begin_early)
        self._marks = self.models.marks()

    def step(self, param_groups: list[dict[str, Any]], grad_scale: Tensor | None) -> list[int]:
        """Take one step, and return the nodes whose gradient was not finite.

        If there are any, a simulation stays as it was. A process has to go on, or its neighbours would wait.
        """
        self.follow(param_groups)
        self._compare_loads()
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
            self.show_learned()
        return broken

    def set_mode(self, training: bool) -> None:
        """Pass on ``train()`` or ``eval()``."""
        self.training = training
        for bucket in self.buckets.values():
            if bucket.foreign:
                self._configure(bucket)
                bucket.set_mode(training)
        self.show_learned()

    def show_learned(self) -> None:
        """Let the user's groups show what a local optimizer keeps in its own, such as Prodigy's d."""
        for bucket in self.buckets.values():
            if bucket.foreign:
                bucket.foreign.show_learned([self.groups[index] for index in bucket.members])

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
            self.borrowed, resting = None, self.training is False
            if resting:  # a schedule-free optimizer refuses to step in that mode
                self.set_mode(True)
            self._prepare()
            for bucket in self.buckets.values():
                bucket.g.zero_()
                bucket.step()
            self.wire.advance()
            self.set_mode(False) if resting else self.show_learned()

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
            self.show_learned()
        self.wire.seek(step)

    def _members(self) -> list[dict[int, list[str]]]:
        """For each bucket, the trained parameters of its groups."""
        buckets: dict[Any, dict[int, list[str]]] = {}
        for index, group in enumerate(self.groups):
            names = self.models.names(group["params"])
            if trained := [name for name in names if self.models.parameters[name][0].requires_grad]:
                buckets.setdefault(placement(self.models, trained)[1] if self.joint else index, {})[index] = trained
        return list(buckets.values())

    def _bucket(self, members: dict[int, list[str]], before: Bucket | None) -> Bucket:
        same = before is not None and before.members == members
        if before and same and placement(self.models, before.names) == (before.x.dtype, before.x.device):
            before.adopt()
            return before
        lrs = [groups.first_lr(self.groups[index]) for index in members]
        bucket = Bucket(self.models, members, self._method_of(min(members)), self.wire, lrs)
        if before and same:
            bucket.engine.load_node_states(before.engine.node_states())
        elif before:
            bucket.inherit(before.legacy())
        return bucket

    def _method_of(self, index: int) -> Algorithm:
        """The method for a group, which may have opted out of the prox."""
        if not (prox := prox_of(self.algorithm)):
            return self.algorithm
        if not self.groups[index].get("prox", True):
            return self.algorithm.proximal(None)
        if not prox.separable and sum(self.groups[min(each)].get("prox", True) for each in self._members()) > 1:
            raise InputError(f"{prox} acts on one vector, which has to be one group. Give the others 'prox': False.")
        return self.algorithm

    def _compare_loads(self) -> None:
        """If any rank was given another node's state, all start the method afresh."""
        if self.borrowed is not None:
            own, self.borrowed = self.borrowed, None
            self.restart_due |= any(self.transport.together(AFTER_LOAD, lambda: self.transport.gather(own)))

    def _begin_early(self) -> None:
        self.follow(self.groups)
        self._compare_loads()
        if not self.transport.cut_off:
            self._begin()

    def _prepare(self) -> None:
        if self._overlap:
            self._overlap.finish(self.wire.step)
        self._begin()
        for bucket in self.buckets.values():
            self._configure(bucket)

    def _begin(self) -> None:
        for bucket in self.buckets.values():
            bucket.load()
            if self.restart_due:
                bucket.engine.restart()
            bucket.engine.send_early()
        self.restart_due = self.transport.cut_off  # so that all nodes start afresh at the same step

    def _configure(self, bucket: Bucket) -> None:
        for place, index in enumerate(bucket.members):
            group = self.groups[index]
            if self.schedule and group.get("momentum_scheduled"):
                group["momentum"] = self.schedule(self.wire.step)
            if (settings := groups.current(group)) != bucket.settings.get(index):
                if prox_of(self.algorithm) and group.get("prox", True) != bool(prox_of(bucket.engine.algorithm)):
                    raise InputError(
                        "A group's 'prox' was changed, but is fixed once it is built. Build a new optimizer."
                    )
                lr, momentum = groups.per_node(settings, self.algorithm, self.wire.network.nodes)
                self._check_momentum(max(momentum) if isinstance(momentum, list) else momentum)
                tensors = {name: each for name, each in group.items() if bucket.foreign and isinstance(each, Tensor)}
                bucket.engine.configure(lr, momentum, settings | tensors, place)
                bucket.settings[index] = settings

    def _check_momentum(self, highest: float) -> None:
        if highest > self.safe_momentum:  # a scheduler or a group has raised it
            warned = warn_of_hazards(self.algorithm, self.wire.network, highest)
            self.safe_momentum = math.inf if warned else highest + 0.02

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
