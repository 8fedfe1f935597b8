"""A ``torch.optim.Optimizer`` for n models that talk only to their neighbours."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentorch.algorithms import Algorithm, as_algorithm
from decentorch.algorithms.base import Setting
from decentorch.algorithms.engine import Momentum, check_absence, warn_of_hazards
from decentorch.errors import HazardWarning, InputError, NonFiniteGradient, positive, whole
from decentorch.network import Graphs, Network, as_network
from decentorch.optim import groups, saved
from decentorch.optim.bucket import Bucket, placement
from decentorch.optim.models import Models
from decentorch.optim.overlap import Overlap
from decentorch.optim.replicas import Replicas
from decentorch.transport import TIMEOUT, Processes, connect
from decentorch.wire import Wire


class DecentralizedOptimizer(torch.optim.Optimizer):
    """Minimise the mean of the nodes' losses, with each node hearing only its neighbours.

    Args:
        models: A list with one module for each node, or ``Replicas``. Under ``torchrun``, this process's
            module or share of them. Their starting points stay as they are.
        network: A ``Network``, or what one takes.
        algorithm: A method's name, or an object from ``decentorch.algorithms``.
        lr: The step size: one number, or one for each node of the whole network.
        momentum: One number, one for each node, or a function of the step.
        weight_decay: Adds (weight_decay/2)·‖x‖² to the objective. AdamW decays in its own way instead.
        param_groups: Dicts as in ``torch.optim``, whose ``"params"`` are names or any node's tensors.
            The remaining parameters form a last group.
        timeout: How many seconds to wait for another process.

    >>> from decentorch import graphs
    >>> models = Replicas(nn.Linear(1, 1), 4)
    >>> optimizer = DecentralizedOptimizer(models, graphs.ring(4), lr=0.1)
    >>> inputs, targets = torch.ones(4, 1, 1), torch.arange(4.0).view(4, 1, 1)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     models.losses(nn.functional.mse_loss, inputs, targets).sum().backward()
    ...     optimizer.step()
    >>> round(models[0](torch.ones(1)).item(), 3)
    1.5
    """

    _overlap: Overlap | None = None

    def __init__(
        self,
        models: Replicas | nn.Module | Iterable[nn.Module],
        network: Network | Graphs,
        algorithm: str | Algorithm = "push_pull",
        *,
        lr: Setting,
        momentum: Momentum = 0,
        weight_decay: float = 0,
        param_groups: Iterable[dict[str, Any]] = (),
        timeout: float = TIMEOUT,
    ) -> None:
        self._models, self.network, self.algorithm = Models(models), as_network(network), as_algorithm(algorithm)
        device = next(iter(self._models.parameters.values()))[0].device
        transport = connect(len(self._models), self.network.nodes, device, positive("timeout", timeout))
        transport.agree(self._identity())
        transport.require(self.network.nodes)
        self.algorithm.require(self.network)
        self._wire = Wire(self.network, transport)
        self._schedule = momentum if callable(momentum) else None
        self._buckets: dict[int, Bucket] = {}  # by the index of the group
        self._marks: list[Any] = []
        self._restart_due = True  # the state starts from the parameters as the next step finds them

        self._rest: dict[str, Any] = {}  # the group of the parameters that were put in no other
        given = list(param_groups)
        named = {name for group in given for name in self._models.names(_listed(group))}
        rest = [name for name in self._models.parameters if name not in named]
        defaults = groups.defaults(self.algorithm, self.network.nodes, lr, momentum, weight_decay)
        super().__init__([*given, {"params": rest}] if rest else given, defaults)
        self._rest = self.param_groups[-1] if rest else {}
        self._refresh()
        if self.algorithm.needs.doubly or self.algorithm.needs.balanced:  # they scale by all nodes' largest setting
            transport.agree(
                {
                    "lr and momentum (or one list for all nodes)": str(
                        groups.per_node(defaults, self.algorithm, self.network.nodes)
                    )
                }
            )
        warned = warn_of_hazards(self.algorithm, self.network, momentum)
        self._safe_momentum = math.inf if warned else float(np.max(defaults.get("momentum", 0)))
        if self.algorithm.gradients == "saga":
            warnings.warn(
                f"{self.algorithm.name} takes the gradients that it is given, and keeps no table of samples here: "
                "it is addopt unless they are SAGA estimates. decentorch.compare supplies those.",
                HazardWarning,
                stacklevel=2,
            )
        # GradScaler would skip step() after an overflow, and leave the neighbours waiting.
        self._step_supports_amp_scaling = isinstance(transport, Processes)

    @property
    def steps(self) -> int:
        """How many steps have been taken."""
        return self._wire.step

    @property
    def bytes_sent(self) -> int:
        """The payload bytes sent over all links of the whole network so far."""
        return self._wire.bytes_sent

    @property
    def nodes(self) -> range:
        """The nodes whose models this process holds."""
        return self._wire.transport.nodes

    @property
    def absent(self) -> frozenset[int]:
        """The nodes that have left."""
        return self._wire.absent

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Give some of the models' parameters their own settings. They leave the group of the remaining ones."""
        names = self._models.names(_listed(param_group))
        if callable(param_group.get("momentum")):
            raise InputError("A group's momentum cannot be a function. Give the function to the optimizer itself.")
        group = groups.checked(param_group, self.algorithm, self.network.nodes)
        group["params"] = [parameter for name in names for parameter in self._models.parameters[name]]
        if self._rest:
            moved = set(group["params"])
            self._rest["params"] = [parameter for parameter in self._rest["params"] if parameter not in moved]
        super().add_param_group(group)
        self._marks = []

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step at every node. ``closure``, if given, computes the gradients and returns the loss.

        Raises:
            NonFiniteGradient: Nothing has changed. Across processes, the node has first done its part of
                the step with a gradient of zero, so that nobody waits for it.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            if self._overlap:
                self._overlap.finish(self.steps)
            self._begin()
            for index, bucket in self._buckets.items():
                self._configure(self.param_groups[index], bucket)
            broken, before = self._gather(), self.steps
            if not broken or isinstance(self._wire.transport, Processes):
                for index, bucket in self._buckets.items():
                    self._update(self.param_groups[index], bucket)
                self._wire.advance()
        if broken and getattr(self, "found_inf", None) is None:
            nodes, stepped = " and ".join(f"node {node}" for node in broken[:8]), self.steps > before
            raise NonFiniteGradient(
                f"The gradient of {nodes} is not finite at step {before}. "
                f"{'It took part with a gradient of zero' if stepped else 'No step was taken'}. "
                "Check that node's data and loss, or lower lr."
            )
        return loss

    @torch.no_grad()
    def average_model(self) -> nn.Module:
        """An independent module with the mean parameters and buffers of the nodes present. A collective."""
        return self._models.mean(self._wire.transport, self._present())

    @torch.no_grad()
    def consensus_error(self) -> float:
        """The mean Euclidean distance of the present nodes' parameters from their mean. A collective."""
        return self._models.spread(self._wire.transport, self._present())

    @torch.no_grad()
    def broadcast(self, source: int = 0) -> None:
        """Give every node the parameters and buffers of one, and start the method afresh. A collective."""
        (source,) = self._valid_nodes([source])
        mine = self._models.nodes[source - self.nodes.start].state_dict() if source in self.nodes else None
        self._restart()
        state = self._wire.transport.broadcast(mine, source)
        for model in self._models.nodes:
            model.load_state_dict(state)

    @torch.no_grad()
    def clip_grad_norm_(self, max_norm: float) -> Tensor:
        """Clip each node's gradient by its own Euclidean norm. Return the norms, one for each local node."""
        return self._models.clip(positive("max_norm", max_norm))

    def leave(self, *nodes: int) -> None:
        """Take nodes out until they rejoin. The rest then minimise the mean of their own losses. A collective."""
        self._set_absent(self._wire.absent | self._valid_nodes(nodes))

    def rejoin(self, *nodes: int) -> None:
        """Bring nodes back, with whatever parameters their models hold by the next step. A collective."""
        if present := self._valid_nodes(nodes) - self._wire.absent:
            raise InputError(f"Node {min(present)} cannot rejoin, because it has not left. Call leave() first.")
        self._set_absent(self._wire.absent - set(nodes))

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, node by node, that loads with ``weights_only=True``. It omits the models."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state = saved.pack(self)
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. A state from another method, network or model is refused, and nothing changes."""
        state_dict = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, state_dict) or state_dict
        saved.unpack(self, state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("_models", "network", "algorithm", "_wire", "_schedule", "_rest", "_safe_momentum")
        return super().__getstate__() | {name: getattr(self, name) for name in kept} | {"_saved": saved.pack(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_buckets": {}, "_marks": []})
        saved.unpack(self, self.__dict__.pop("_saved"))

    def _identity(self) -> dict[str, Any]:
        """What a saved state, or another process, has to have in common with this optimizer."""
        return {
            "method": repr(self.algorithm),
            "graph": self.network.fingerprint,
            "link": repr(self.network.link),
            "model": self._models.layout(),
        }

    @torch.no_grad()
    def _refresh(self) -> None:
        """Follow the models after ``.to()``, freezing or regrouping. A group with other members starts afresh."""
        if self._models.marks() == self._marks:
            return
        self._models.require_alike()
        if self._overlap:
            self._overlap.cancel()
        old, self._buckets = self._buckets, {}
        for index, group in enumerate(self.param_groups):
            names = [
                name for name in self._models.names(group["params"]) if self._models.parameters[name][0].requires_grad
            ]
            if not names:
                continue
            before = old[index] if index in old and old[index].names == names else None
            if before and placement(self._models, names) == (before.x.dtype, before.x.device):
                before.adopt()
                self._buckets[index] = before
                continue
            self._buckets[index] = bucket = Bucket(self._models, names, self.algorithm, self._wire)
            if before:
                bucket.engine.load_node_states(before.engine.node_states())
        if isinstance(self._wire.transport, Processes) and self._buckets != old:
            self._wire.transport.agree({"model": saved.contents(self, with_types=True)})
            self._overlap = Overlap(self._buckets.values(), self._begin)
        self._marks = self._models.marks()

    def _begin(self) -> None:
        self._refresh()
        for bucket in self._buckets.values():
            bucket.load()
            if self._restart_due:
                bucket.engine.restart()
            bucket.engine.send_early()
        self._restart_due = False

    def _configure(self, group: dict[str, Any], bucket: Bucket) -> None:
        if self._schedule and group.get("momentum_scheduled"):
            group["momentum"] = self._schedule(self.steps)
        if (settings := groups.current(group)) != bucket.settings:
            lr, momentum = groups.per_node(settings, self.algorithm, self.network.nodes)
            if (highest := float(np.max(momentum))) > self._safe_momentum:  # a scheduler or a group has raised it
                self._safe_momentum = (
                    math.inf if warn_of_hazards(self.algorithm, self.network, highest) else highest + 0.02
                )
            bucket.engine.configure(lr, momentum, settings)
            bucket.settings = settings

    def _gather(self) -> list[int]:
        """Collect the gradients. Zero those of the nodes where one is not finite, and return these nodes."""
        gradients = [bucket.gather() for bucket in self._buckets.values()]
        if (scale := getattr(self, "grad_scale", None)) is not None:
            gradients = [g.div_(scale) for g in gradients]
        if all(math.isfinite(g.sum()) for g in gradients):
            return []
        rows = sorted({row for g in gradients for row in g.isfinite().all(1).logical_not().nonzero().view(-1).tolist()})
        for g in gradients:
            g[rows] = 0
        return [self.nodes[row] for row in rows if self.nodes[row] not in self._wire.absent]

    def _update(self, group: dict[str, Any], bucket: Bucket) -> None:
        decay, local = bucket.settings["weight_decay"], bucket.engine.context.local
        if decay and not (local and local.decays):
            bucket.g.add_(bucket.x, alpha=-decay if group.get("maximize") else decay)
        bucket.engine.step(bucket.g)
        bucket.store()

    def _restart(self) -> None:
        if self._overlap:
            self._overlap.cancel()
        self._restart_due = True

    def _set_absent(self, absent: frozenset[int]) -> None:
        self._wire.transport.agree({"step": self.steps, "absent nodes": str(sorted(absent))})
        if absent == self.absent:
            return
        check_absence(self.algorithm, self.network, absent)
        self._restart()  # a node that leaves takes its share of the tracker along
        self._wire.absent = absent
        self._wire.seek(self.steps)

    def _present(self) -> Tensor:
        return torch.from_numpy(self.network.present(self.absent))

    def _valid_nodes(self, nodes: Iterable[int]) -> frozenset[int]:
        for node in (chosen := frozenset(whole("node", node, 0) for node in nodes)):
            if node >= self.network.nodes:
                raise InputError(f"There is no node {node}. Count the models from 0 to {self.network.nodes - 1}.")
        return chosen


def _listed(group: dict[str, Any]) -> Any:
    """A group's parameters, made safe to read twice."""
    if not isinstance(group, dict) or "params" not in group:
        raise InputError(f"A parameter group is a dict with the key 'params', not {group!r}.")
    if not isinstance(group["params"], Tensor | str):
        group["params"] = list(group["params"])
    return group["params"]
