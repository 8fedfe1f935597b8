"""What differs from one kind of device to another."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")


def precise(device: torch.device) -> torch.device:
    """Where float64 values can be kept: on this device, or on the CPU if it has none, as Apple's MPS has not."""
    try:
        return device if device == CPU else torch.empty(0, dtype=torch.float64, device=device).device
    except (TypeError, RuntimeError):
        return CPU


def has_csr(device: torch.device) -> bool:
    """Whether torch multiplies by sparse matrices there."""
    return device.type in ("cpu", "cuda")


def generators(tensors: Iterable[Tensor]) -> dict[str, torch.device]:
    """The devices whose random numbers a model may draw. Their names do not depend on which GPU a rank was given."""
    found = {"cpu": CPU}
    for device in dict.fromkeys(tensor.device for tensor in tensors):
        if device.type not in ("cpu", "meta"):
            earlier = sum(each.type == device.type for each in found.values())
            found[f"{device.type} {earlier}" if earlier else device.type] = device
    return found


def random_state(device: torch.device) -> Tensor:
    """The state of that very device's generator, which need not be the current device's."""
    return torch.get_rng_state() if device == CPU else torch.get_device_module(device).get_rng_state(device)


def set_random_state(device: torch.device, state: Tensor) -> None:
    """Restore what ``random_state`` returned."""
    if device == CPU:
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)


def on_cpu(state: Any) -> Any:
    """Tensors in plain containers, in main memory. A pickle would put them on the sender's device."""
    if isinstance(state, Tensor):
        return state.detach().cpu()
    if type(state) in (dict, OrderedDict):
        return {key: on_cpu(value) for key, value in state.items()}
    return type(state)(map(on_cpu, state)) if type(state) in (list, tuple) else state
