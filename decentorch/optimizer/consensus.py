"""What looks at all nodes' models: their mean, their spread, and a copy from one to all. These are collectives."""

import hashlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from decentorch.optimizer.models import Models, load_plain_state, plain_state, real, uncompiled
from decentorch.optimizer.seeds import without_streams
from decentorch.replicas.node import duplicate
from decentorch.replicas.stacks import SharedStack
from decentorch.tools.devices import precise
from decentorch.transports import Remote, Transport


def mean_state(models: Models, transport: Transport, chosen: Tensor) -> dict[str, Tensor]:
    """The mean over the nodes in the mask, of the floating-point parameters and buffers in which they may differ."""
    return {name: _mean(rows, transport, chosen, rounded=True) for name, rows in _rows(models, transport, buffers=True)}


def model_with(models: Models, transport: Transport, chosen: Tensor, state: dict[str, Tensor]) -> nn.Module:
    """A new module with that state. The rest, such as an integer buffer, is the first local node's."""
    model = without_streams(duplicate(models.nodes[int(_local(chosen, transport).byte().argmax())]))
    own = plain_state(model)
    for name, values in state.items():
        own[name].copy_(values)
    return model


def spread(models: Models, transport: Transport, chosen: Tensor) -> float:
    """The mean distance of the chosen nodes' parameters from their mean."""
    squares = torch.zeros(len(models), dtype=torch.float64, device="cpu")
    for _, rows in _rows(models, transport, buffers=False):
        mean = _mean(rows, transport, chosen)
        squares += torch.linalg.vector_norm((rows.to(mean.device) - mean).reshape(len(rows), -1), dim=1).square().cpu()
    return float(transport.sum(squares[_local(chosen, transport)].sqrt().sum()) / chosen.sum())


def copy_to_all(models: Models, transport: Transport, source: int) -> None:
    """Give every node the parameters and buffers of one."""
    alike, nodes = frozen_alike(models, transport), transport.nodes
    own = plain_state(models.nodes[source - nodes.start]) if source in nodes else {}
    state = transport.broadcast({name: value for name, value in own.items() if name not in alike}, source)
    for model in models.nodes:
        load_plain_state(model, state)


def frozen_alike(models: Models, transport: Transport) -> set[str]:
    """The frozen parameters that are known to be the same at all nodes, so that a large base need not travel."""
    if models.stacked:
        models.nodes.sync()
    frozen = {}
    for name, row in models.parameters.items():
        if isinstance(row[0], SharedStack):
            frozen[name] = row[0].row(0)
        elif not row[0].requires_grad and sum(each is row[0] for each in row) == len(models):
            frozen[name] = row[0].detach()
    if not isinstance(transport, Remote):
        return set(frozen)
    first, *others = transport.gather({name: digest(values) for name, values in frozen.items()})
    return {name for name, digest in first.items() if all(each.get(name) == digest for each in others)}


def digest(values: Tensor) -> bytes:
    """A hash of the values."""
    return hashlib.sha256(values.to_dense().cpu().flatten().clone().view(torch.uint8).numpy().data).digest()


def _rows(models: Models, transport: Transport, *, buffers: bool) -> Iterator[tuple[str, Tensor]]:
    """Each floating-point parameter as ``[nodes, …]``, and each such buffer of the state dict if asked."""
    alike = frozen_alike(models, transport)
    twins = {id(models.parameters[name][0]) for name in alike}
    states = [each.state_dict(keep_vars=True) if buffers else dict(each.named_parameters()) for each in models.holders]
    for name, first in states[0].items():
        dense = isinstance(first, Tensor) and first.layout is torch.strided and id(first) not in twins
        if dense and (first.is_floating_point() or first.is_complex()):
            if isinstance(first, SharedStack):
                yield uncompiled(name), first.row(0).expand(first.shape)
            elif models.stacked:
                yield uncompiled(name), first.detach()
            else:
                yield uncompiled(name), torch.stack([each[name].detach() for each in states])


def _local(chosen: Tensor, transport: Transport) -> Tensor:
    return chosen[transport.nodes.start : transport.nodes.stop]


def _mean(rows: Tensor, transport: Transport, chosen: Tensor, *, rounded: bool = False) -> Tensor:
    """It is summed in float64, and only then ``rounded`` to the rows' type."""
    own = rows.to(precise(rows.device))
    own = own if chosen.all() else own[_local(chosen, transport).to(own.device)]
    mean = transport.sum(real(own).sum(0, dtype=torch.float64)) / int(chosen.sum())
    mean = torch.view_as_complex(mean) if rows.is_complex() else mean
    return mean.to(rows.dtype) if rounded else mean
