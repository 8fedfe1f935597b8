"""One node of ``Replicas`` as an ordinary module, kept in step with the stacked tensors."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from decentorch.errors import InputError
from decentorch.optim.aliases import RowParameter, alias


def slots(module: nn.Module) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Each place that holds a parameter or a buffer: its full name, the owner's table and the key in it."""
    for prefix, owner in module.named_modules():
        for table in (owner._parameters, owner._buffers):
            yield from ((f"{prefix}.{key}".lstrip("."), table, key) for key in table if table[key] is not None)


@dataclass
class _Link:
    name: str
    key: str
    stacked_table: dict[str, Any]
    table: dict[str, Any]
    tensor: Tensor
    seen: tuple[int, int, bool]  # the addresses of the row and of the stack, and requires_grad, when last in step


class Node:
    """A copy of the stacked module in which every tensor is one row of the stacked one."""

    def __init__(self, stacked: nn.Module, row: int) -> None:
        tensors = {id(table[key]): table[key] for _, table, key in slots(stacked)}
        memo = {
            identity: RowParameter.of(tensor, row) if isinstance(tensor, nn.Parameter) else alias(tensor[row])
            for identity, tensor in tensors.items()
        }
        self.row, self.module = row, copy.deepcopy(stacked, memo)
        self.submodules = list(self.module.modules())
        self.links = [
            _Link(name, key, source, table, table[key], _marks(table[key], source[key]))
            for (name, source, key), (_, table, _) in zip(slots(stacked), slots(self.module), strict=True)
        ]

    def refrozen(self) -> list[tuple[str, Tensor]]:
        """The stacked parameters whose ``requires_grad`` was changed through this node."""
        return [(x.name, x.stacked_table[x.key]) for x in self.links if x.tensor.requires_grad != x.seen[2]]

    def sync(self) -> None:
        """Take in any tensor that was replaced on the node, and follow any that was moved in the stack."""
        for link in self.links:
            current, stacked = link.table[link.key], link.stacked_table[link.key]
            replaced = current is not link.tensor or current.data_ptr() != link.seen[0]
            if not replaced and stacked.data_ptr() == link.seen[1]:
                continue
            row = stacked.detach()[self.row]
            if replaced:
                if (current.shape, current.dtype, current.device) != (row.shape, row.dtype, row.device):
                    raise InputError(
                        f"replicas[{self.row}].{link.name} became {_describe(current)}, while the other nodes have "
                        f"{_describe(row)}. Undo that, and call .to() on the Replicas, which moves all nodes."
                    )
                with torch.no_grad():
                    row.copy_(current)
            if isinstance(link.tensor, RowParameter):
                link.tensor.stacked = stacked
            link.tensor.data, link.table[link.key] = alias(row), link.tensor
            for twin in self.links:  # tied tensors have several links
                if twin.tensor is link.tensor:
                    twin.seen = (*_marks(link.tensor, stacked)[:2], twin.seen[2])

    def follow_freezing(self) -> None:
        """Take each parameter's ``requires_grad`` from the stack."""
        for link in self.links:
            if link.seen[2] != (wanted := link.stacked_table[link.key].requires_grad):
                link.tensor.requires_grad_(wanted)
                link.seen = (*link.seen[:2], wanted)


def _marks(tensor: Tensor, stacked: Tensor) -> tuple[int, int, bool]:
    return tensor.data_ptr(), stacked.data_ptr(), tensor.requires_grad


def _describe(tensor: Tensor) -> str:
    return f"{tensor.dtype} {tuple(tensor.shape)} on {tensor.device}"
