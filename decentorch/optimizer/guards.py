"""What would silently spoil a run from around the optimizer: DDP, and batch statistics."""

import gc
import sys
import warnings
import weakref
from collections import defaultdict
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from decentorch.errors import HazardWarning, InputError
from decentorch.optimizer.models import Models, uncompiled
from decentorch.transports import Remote, Transport

_watched: "weakref.WeakKeyDictionary[Models, bool]" = weakref.WeakKeyDictionary()  # and whether they span processes
_APART = 0.1  # the nodes' variance of a batch norm's mean, over the variance that it normalises by


def watch_for_ddp(models: Models, transport: Transport) -> None:
    """Warn of a DDP wrapper around the models, whether it is there already or comes later."""
    _watch_new_wrappers()
    _watched[models] = isinstance(transport, Remote)
    if dist.is_available() and dist.is_initialized() and _wrappers(models):
        gc.collect()  # one that is no longer in use does no harm
        for wrapper in _wrappers(models):
            _warn_of_ddp(wrapper, models)


def _wrappers(models: Models) -> list[DistributedDataParallel]:
    """Nothing leads from a module to its wrapper, so all objects are searched."""
    found = (each for each in gc.get_objects() if issubclass(type(each), DistributedDataParallel))
    return [each for each in found if hasattr(each, "module") and _overlap(each.module, models)]


@cache
def _watch_new_wrappers() -> None:
    def on_submodule(parent: nn.Module, name: str, module: nn.Module) -> None:
        if isinstance(parent, DistributedDataParallel) and name == "module":
            for models in [each for each in _watched if _overlap(module, each)]:
                _warn_of_ddp(parent, models)

    nn.modules.module.register_module_module_registration_hook(on_submodule)


def _overlap(module: nn.Module, models: Models) -> bool:
    ours = {id(each) for row in models.parameters.values() for each in row if each.requires_grad}
    return any(id(each) in ours for each in module.parameters())


def _warn_of_ddp(wrapper: DistributedDataParallel, models: Models) -> None:
    if _watched[models]:
        wrapper.register_forward_pre_hook(_keep_gradients_local)
    warnings.warn(
        "The model is wrapped in DistributedDataParallel (DDP), which all-reduces the gradients that gossip is to "
        "replace. decentorch turns that off where it can. Leave the wrapper out; under Lightning, transformers or "
        "Accelerate, use decentorch.integrations, which also keeps every node in their checkpoints.",
        HazardWarning,
        stacklevel=5,
    )


def _keep_gradients_local(wrapper: Any, _: Any) -> None:
    """As ``no_sync()``, which a static graph does not survive. A smaller group is the user's own design."""
    if not wrapper.static_graph and wrapper.process_group.size() == dist.get_world_size():
        wrapper.require_backward_grad_sync = False


def batch_norm_hazard(models: Models, transport: Transport) -> bool:
    """Warn if batch norms see different data at different nodes, or if that cannot be told. Return whether it did."""
    for name, layer in models.holders[0].named_modules():
        local = isinstance(layer, nn.modules.batchnorm._BatchNorm) and not isinstance(layer, nn.SyncBatchNorm)
        if not (local and layer.training and transport.bounds[-1] > 1):
            continue
        if len(models) == 1 or not layer.track_running_stats:
            finding = "normalises by each node's own batches. If the nodes' data differ"
        elif _apart(models, uncompiled(f"{name}.")[:-1]) > _APART * max(1, 10 * (layer.momentum or 0)):
            finding = "finds different statistics at different nodes. As their data differ"
        else:
            continue
        warnings.warn(
            f"The {type(layer).__name__} at {name or 'the top'} {finding}, they optimize different functions, and "
            "lose accuracy: 30 points on MNIST sorted by label. Use GroupNorm or LayerNorm, or shuffle across nodes.",
            HazardWarning,
            stacklevel=6,
        )
        return True
    return False


def _apart(models: Models, name: str) -> float:
    layers: list[Any] = [
        {uncompiled(f"{k}.")[:-1]: v for k, v in each.named_modules()}[name] for each in models.holders
    ]
    means = torch.stack([layer.running_mean for layer in layers]).view(len(models), -1)
    variances = torch.stack([layer.running_var for layer in layers]).view(len(models), -1)
    return float((means.var(0) / (variances.mean(0) + layers[0].eps)).mean())


class NoState(defaultdict[Any, Any]):
    """The optimizer's ``state``, which stays empty. One of torch's helpers would take a step to fill it."""

    def __bool__(self) -> bool:
        if sys._getframe(1).f_code.co_name == "_init_optim_state":
            raise InputError(
                "get_state_dict and set_state_dict of torch.distributed.checkpoint take every rank's state for the "
                "same. Hand dcp.save and dcp.load optimizer.state_dict() itself, or use decentorch.checkpoint."
            )
        return len(self) > 0
