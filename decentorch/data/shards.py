"""Divide a data set among the nodes, and show who holds which labels."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, StackDataset, Subset, TensorDataset

from decentorch.errors import InputError, lookup, positive, whole
from decentorch.tools.trees import parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Label = str | Callable[[Any], Any] | None
_LABELS = ("label", "labels", "target", "targets", "y")


def partition(
    data: Dataset[Any] | tuple[Tensor, Tensor] | Mapping[str, Tensor],
    nodes: int,
    how: str = "iid",
    *,
    alpha: float = 0.5,
    sizes: Sequence[int] | None = None,
    seed: int = 0,
    label: Label = None,
) -> list[Subset[Any]]:
    """One shard for each node. Every sample goes to exactly one, and no shard is empty.

    Args:
        data: A data set of (input, label) pairs, dicts or dataclasses; or a pair or a dict of tensors.
        nodes: How many shards.
        how: ``"iid"`` shuffles. ``"sorted"`` cuts the data in the order of its labels. ``"dirichlet"`` deals
            each label in proportions drawn from Dirichlet(alpha), so a small alpha is more skewed.
        alpha: The concentration of ``"dirichlet"``.
        sizes: The size of each shard, for ``"iid"`` and ``"sorted"``. Unset, they are even.
        seed: Decides the random choices.
        label: The key of a sample's label, or a function that gives it. Unset, it is the second of a pair, or the
            one key among label, labels, target, targets and y.

    >>> shards = partition((torch.zeros(6), torch.tensor([2, 0, 1, 0, 2, 1])), 3, "sorted")
    >>> [shard.indices for shard in shards]
    [[1, 3], [2, 5], [0, 4]]
    """
    lookup("partition", how, dict.fromkeys(["iid", "sorted", "dirichlet"]))
    dataset, rng = as_dataset(data), np.random.default_rng(whole("seed", seed, 0))
    count = len(dataset)
    if count < whole("nodes", nodes):
        raise InputError(f"{count} samples cannot fill {nodes} nodes. Use fewer nodes.")
    if how == "dirichlet":
        if sizes is not None:
            raise InputError("A Dirichlet partition draws its own sizes. Leave sizes unset, or use 'iid' or 'sorted'.")
        return [
            Subset(dataset, part)
            for part in _dirichlet(labels_of(dataset, label), nodes, positive("alpha", alpha), rng)
        ]
    sizes = np.diff(np.arange(nodes + 1) * count // nodes).tolist() if sizes is None else sizes
    if len(sizes) != nodes or sum(whole("a size", size) for size in sizes) != count:
        raise InputError(f"sizes has {len(sizes)} values that sum to {sum(sizes)}. Give {nodes} that sum to {count}.")
    order = rng.permutation(count) if how == "iid" else np.argsort(labels_of(dataset, label), kind="stable")
    return [Subset(dataset, part.tolist()) for part in np.split(order, np.cumsum(sizes)[:-1])]


def draw_labels(shards: Sequence[Dataset[Any]], *, label: Label = None) -> "Figure":
    """A matplotlib figure of how many samples of each label each node holds."""
    from matplotlib.figure import Figure

    labels = [labels_of(shard, label) for shard in shards]
    classes = np.unique(np.concatenate(labels))
    counts = np.array([np.bincount(np.searchsorted(classes, own), minlength=len(classes)) for own in labels])
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.imshow(counts.T, aspect="auto", cmap="Blues", vmin=0), label="samples")
    axes.set(xlabel="node", ylabel="label", title="Who holds which labels")
    axes.locator_params(integer=True)
    if len(classes) <= 20:
        axes.set_yticks(range(len(classes)), [str(label) for label in classes], parse_math=False)
    return figure


def as_dataset(data: Any) -> Any:
    """Accept a data set that can be indexed, or a tuple or a dict of tensors."""
    if isinstance(data, Mapping) and data and all(isinstance(key, str) for key in data):
        if len({len(part) for part in data.values()}) > 1:
            sizes = {key: len(part) for key, part in data.items()}
            raise InputError(f"The columns have {sizes} rows. Give each one row a sample.")
        return StackDataset(**data)
    if isinstance(data, tuple | list) and data and all(isinstance(part, Tensor | np.ndarray) for part in data):
        if len({len(part) for part in data}) > 1:
            raise InputError(f"The tensors have {[len(part) for part in data]} rows. Give each one row a sample.")
        return TensorDataset(*map(torch.as_tensor, data))
    if isinstance(data, IterableDataset) or not (hasattr(data, "__len__") and hasattr(data, "__getitem__")):
        raise InputError(
            f"A {type(data).__name__} cannot be indexed. Give a Dataset with a length, or (inputs, labels)."
        )
    return data


def unwrapped(dataset: Any) -> tuple[Any, np.ndarray]:
    """The data set under any subsets, and the samples' indices in it."""
    if type(dataset) is not Subset:
        return dataset, np.arange(len(dataset))
    base, indices = unwrapped(dataset.dataset)
    return base, indices[np.asarray(dataset.indices, dtype=np.int64)]


def labels_of(dataset: Any, label: Label = None) -> np.ndarray:
    """Each sample's label, without loading the inputs where the data set allows."""
    base, indices = unwrapped(dataset)
    if label is None and type(base) is TensorDataset and len(base.tensors) > 1:
        labels = base.tensors[1].cpu().numpy()[indices]
    elif (
        label is None and hasattr(base, "targets") and getattr(base, "target_transform", True) is None
    ):  # torchvision's layout
        labels = np.asarray(base.targets)[indices]
    else:
        found = [np.asarray(_label_of(base[index], label)) for index in indices.tolist()]
        labels = np.array(found) if len({each.shape for each in found}) == 1 else max(found, key=np.size)[None]
    if labels.size != len(indices) or len(labels) != len(indices):
        raise InputError(f"A label has shape {labels.shape[1:]}. Give one class for each sample, or use 'iid'.")
    return labels.ravel()


def _label_of(sample: Any, label: Label) -> Any:
    if callable(label):
        return label(sample)
    if label is None and isinstance(sample, tuple | list | Tensor | np.ndarray) and len(sample) > 1:
        return sample[1]
    fields = dict(zip(split.keys, split.values, strict=True)) if (split := parts(sample)) else {}
    if len(keys := [key for key in fields if key in ([label] if label else _LABELS)]) != 1:
        raise InputError(
            f"The samples are not (input, label) pairs, and it is unclear which of their keys {list(fields)} is the "
            f"label{f'; none is {label!r}' if label else ''}. Name it with label=, or use 'iid'."
        )
    return fields[keys[0]]


def _dirichlet(labels: np.ndarray, nodes: int, alpha: float, rng: np.random.Generator) -> list[list[int]]:
    shards: list[list[int]] = [[] for _ in range(nodes)]
    for label in np.unique(labels, equal_nan=False):
        members = rng.permutation(np.flatnonzero(labels == label))
        cuts = np.rint(np.cumsum(rng.dirichlet(np.full(nodes, alpha)))[:-1] * len(members)).astype(int)
        for shard, part in zip(shards, np.split(members, cuts), strict=True):
            shard += part.tolist()
    for shard in shards:
        if not shard:
            shard.append(max(shards, key=len).pop())
    return shards
