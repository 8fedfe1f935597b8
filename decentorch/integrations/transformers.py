"""``GossipTrainer`` in place of ``transformers.Trainer`` trains a model by gossip."""

from contextlib import nullcontext
from typing import Any

from decentorch.algorithms import Algorithm
from decentorch.integrations.common import Gossiper, load_file, require
from decentorch.network import Graphs, Network
from decentorch.optimizer.consensus import digest
from decentorch.optimizer.optimizer import DecentralizedOptimizer

require("transformers", "transformers", "accelerate")

from accelerate.optimizer import AcceleratedOptimizer  # noqa: E402
from transformers import Trainer  # noqa: E402

from decentorch.integrations.accelerate import leave_models_unwrapped  # noqa: E402

__all__ = ["GossipTrainer"]


class GossipTrainer(Trainer):
    """The trainer's optimizer becomes the local step. Each process is a node.

    Checkpoints and ``save_model`` hold the mean model, and a checkpoint also has a file for each node. For another
    trainer, put this one first: ``class Mine(GossipTrainer, Seq2SeqTrainer)``.

    Args:
        network: A ``Network`` or a graph. Unset, the exponential graph.
        algorithm, timeout: As for ``DecentralizedOptimizer``.
        *arguments, **options: Those of ``Trainer``.
    """

    def __init__(
        self,
        *arguments: Any,
        network: Network | Graphs | None = None,
        algorithm: str | Algorithm = "push_pull",
        timeout: float | None = None,
        **options: Any,
    ) -> None:
        self._gossiper = Gossiper(network, algorithm, timeout)
        self._trained: tuple[Any, list[bytes]] = [], []  # the mean at the end of training, and the own weights' digests
        super().__init__(*arguments, **options)
        self.args.average_tokens_across_devices = False  # it would be a collective at every step

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """The optimizer itself, with its ``average_model()`` and ``consensus_error()``."""
        return self._gossiper.first

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        leave_models_unwrapped(self.accelerator)

    def create_optimizer(self, *arguments: Any, **options: Any) -> Any:
        built = super().create_optimizer(*arguments, **options)
        while isinstance(built, AcceleratedOptimizer):
            built = built.optimizer
        if built not in self._gossiper.optimizers:
            self._gossiper.forget()
            self.optimizer = self._gossiper.adopt(built, self.model)
        return self.optimizer

    def train(self, *arguments: Any, **options: Any) -> Any:
        result = super().train(*arguments, **options)
        self._trained = self._gossiper.means(), self._digests()  # so that rank 0 alone can call save_model
        return result

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the mean model: in a checkpoint, or after training unless the weights have been changed since."""
        means, digests = self._trained
        if _internal_call and self.is_in_train:
            means = self._gossiper.means()
        elif digests != self._digests():
            means = None
        with self._gossiper.holding(means) if means else nullcontext():
            super().save_model(output_dir, _internal_call)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        self._gossiper.save_file(output_dir)
        self.accelerator.wait_for_everyone()  # rank 0 goes on to delete older checkpoints

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        with self._gossiper.restoring(load_file(checkpoint) if checkpoint else None):
            super()._load_optimizer_and_scheduler(checkpoint)

    def _digests(self) -> list[bytes]:
        return [digest(each.detach()) for each in self.model.parameters()] if self.model else []
