"""``Trainer(strategy=GossipStrategy())`` trains a LightningModule by gossip."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist

from decentorch.algorithms import Algorithm
from decentorch.errors import InputError
from decentorch.integrations.common import Gossiper, require
from decentorch.network import Graphs, Network

require("lightning", "lightning")

from lightning.pytorch import Trainer  # noqa: E402
from lightning.pytorch.core.optimizer import _MockOptimizer  # noqa: E402
from lightning.pytorch.strategies import DDPStrategy  # noqa: E402

__all__ = ["GossipStrategy"]


class GossipStrategy(DDPStrategy):
    """Lightning's processes, with gossip in place of all-reduce. Each process is a node.

    The optimizers of ``configure_optimizers`` become the local step. A checkpoint's ``state_dict`` is the mean model,
    and beside it lies what each node needs to resume.

    Args:
        network: A ``Network`` or a graph. Unset, the exponential graph.
        algorithm, timeout: As for ``DecentralizedOptimizer``.
        **options: Those of ``DDPStrategy`` that start processes, such as ``process_group_backend``.
    """

    strategy_name = "gossip"

    def __init__(
        self,
        network: Network | Graphs | None = None,
        algorithm: str | Algorithm = "push_pull",
        *,
        timeout: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if self._ddp_kwargs or self._ddp_comm_hook:
            raise InputError(f"{min(self._ddp_kwargs or ['ddp_comm_hook'])} is an option of DDP. Leave it out.")
        self._gossiper = Gossiper(network, algorithm, timeout)

    def setup(self, trainer: Trainer) -> None:
        self._gossiper.set_to(self._gossiper.means())  # after a fit, Lightning would copy node 0 to all
        super().setup(trainer)

    def configure_ddp(self) -> None:
        """The module stays as it is."""

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        self._gossiper.forget()
        if isinstance(self.optimizers[0], _MockOptimizer):
            return
        wrapped = {built: self._gossiper.adopt(built, self.lightning_module) for built in self.optimizers}
        for config in self.lr_scheduler_configs:
            config.scheduler.optimizer = wrapped[config.scheduler.optimizer]
        self.optimizers = list(wrapped.values())
        if scaler := getattr(self.precision_plugin, "scaler", None):
            _let_lightning_unscale(scaler, self.optimizers)

    def lightning_module_state_dict(self) -> dict[str, Any]:
        with self._gossiper.holding(self._gossiper.means()):
            state = super().lightning_module_state_dict()
            state.update({name: each.to("cpu", copy=True) for name, each in state.items() if torch.is_tensor(each)})
            return state

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if "optimizer_states" in checkpoint:
            ranks: list[Any] = [None] * self.world_size
            dist.gather_object(self._gossiper.own_state(), ranks if self.is_global_zero else None)
            checkpoint = checkpoint | {"decentorch": ranks}
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        ranks = checkpoint.get("decentorch", [])
        if ranks and len(ranks) != self.world_size:
            raise InputError(
                f"The checkpoint is of {len(ranks)} processes, and this run has {self.world_size}. Resume with as "
                "many, or start from its mean model with load_from_checkpoint."
            )
        with self._gossiper.restoring(ranks[self.global_rank] if ranks else None):
            super().load_optimizer_state_dict(checkpoint)


def _let_lightning_unscale(scaler: Any, optimizers: list[Any]) -> None:
    """Lightning will not clip for an optimizer that steps after an overflow, so only the scaler is told of that."""

    def step(optimizer: Any, *arguments: Any, **options: Any) -> Any:
        optimizer._step_supports_amp_scaling = optimizer._stepper.remote
        try:
            return type(scaler).step(scaler, optimizer, *arguments, **options)
        finally:
            optimizer._step_supports_amp_scaling = False

    scaler.step = step
    for optimizer in optimizers:
        optimizer._step_supports_amp_scaling = False
