"""n copies of a model, run as one batched module."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_flatten, tree_map

from decentorch.errors import InputError, whole
from decentorch.replicas.aliases import Rows
from decentorch.replicas.node import Node, duplicate, refuse_surgery, slots
from decentorch.replicas.shortcuts import Shortcuts
from decentorch.replicas.watch import MISSING, Watch, assign, is_table

Call = Callable[..., Any]  # (one node's model, that node's inputs…) -> that node's result


class Replicas(nn.Module):
    """n equal copies of ``model``, which itself is left as it is.

    Its parameters and buffers are the model's, stacked along a first dimension of nodes. ``replicas[i]``
    is node i's model: an ordinary module that shares their memory and their gradients.

    Args:
        model: Any module.
        n: The number of copies.
        batched: True runs all nodes at once through ``torch.vmap``, and False one after the other.
            Unset, it batches unless the model cannot be batched or is known to gain nothing.

    >>> models = Replicas(nn.Linear(3, 1), 4)
    >>> models.losses(nn.functional.mse_loss, torch.ones(4, 8, 3), torch.ones(4, 8, 1)).shape
    torch.Size([4])
    """

    def __init__(self, model: nn.Module, n: int, *, batched: bool | None = None) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise InputError(f"Replicas got {model!r}, which is not a module. Pass an instance, such as MyModel().")
        if any(isinstance(each, torch.jit.ScriptModule) for each in model.modules()):
            raise InputError("Replicas cannot stack a scripted module. Pass the plain model, or a list of modules.")
        self.n, self.batched = whole("n", n), batched
        stacks: dict[int, Any] = {}
        for name, table, key in slots(model):
            if nn.parameter.is_lazy(tensor := table[key]):
                raise InputError(f"{name} is lazy and has no shape yet. Run the model once before copying it.")
            stack = _empty_stack(tensor, n).copy_(tensor.detach())
            stacks[id(tensor)] = (
                nn.Parameter(stack, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else stack
            )
        self.module = duplicate(model, stacks)
        self.training = model.training
        for module in self.module.modules():
            if isinstance(module, nn.Embedding | nn.EmbeddingBag):
                module.sparse = False  # gossip is dense anyway, and sparse rows cannot be stacked
        self._nodes: dict[int, Node] = {}
        self._watch, self._surgery = Watch(self.module), False
        self._can_batch: dict[tuple[bool, bool], bool] = {}
        self.register_state_dict_post_hook(_compact)

    def __len__(self) -> int:
        return self.n

    def __iter__(self) -> Iterator[nn.Module]:
        return (self[i] for i in range(self.n))

    def __getitem__(self, index: int) -> nn.Module:
        if not -self.n <= index < self.n:
            raise IndexError(f"There is no node {index} among {self.n} replicas. Count from 0 to {self.n - 1}.")
        row = int(index) % self.n
        self._spread_changes()
        if row not in self._nodes:
            with torch.inference_mode(False):
                self._nodes[row] = Node(self.module, row)
        self._nodes[row].sync()
        return self._nodes[row].module

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """Each node's output for its own inputs. Every tensor, in and out, has a first dimension of nodes."""
        return self._map(lambda model, inputs, named: model(*inputs, **named), inputs, named)

    def losses(self, loss_fn: Callable[[Any, Any], Tensor], inputs: Any, targets: Any) -> Tensor:
        """``loss_fn(model_i(inputs[i]), targets[i])`` for each node i, shape ``[n]``.

        ``inputs`` and ``targets`` are ``[n, batch, …]``, or lists of n batches that may differ in size.
        A tuple or a dict of inputs becomes the model's arguments. Call ``backward()`` on the sum, not on the mean.
        """

        def loss(model: Any, x: Any, y: Any) -> Tensor:
            return loss_fn(model(**x) if isinstance(x, dict) else model(*x) if type(x) is tuple else model(x), y)

        values = self._map(loss, *(_PerNode(each) if isinstance(each, list) else each for each in (inputs, targets)))
        if values.numel() != self.n:
            raise InputError(
                f"loss_fn returned shape {tuple(values.shape[1:])} for one node. Return one number, such as the mean."
            )
        return values.view(self.n)

    def sync(self) -> None:
        """Bring the stack and the modules that ``replicas[i]`` handed out into step. Every run does this."""
        self._spread_changes()
        changed = [(name, stacked) for node in self._nodes.values() for name, stacked in node.refrozen()]
        for name, count in Counter(name for name, _ in changed).items():
            if count != self.n:
                raise InputError(
                    f"requires_grad of {name} was changed at {count} of {self.n} nodes, but nodes have to train "
                    "the same parameters. Change it at all of them, or on replicas.parameters()."
                )
        for name, stacked in dict(changed).items():
            stacked.requires_grad_(self._nodes[0].module.get_parameter(name).requires_grad)
        for node in self._nodes.values():
            node.sync()

    def train(self, mode: bool = True) -> Self:
        for node in self._nodes.values():
            node.module.train(mode)
        super().train(mode)
        self._spread_changes()
        return self

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.sync()
        super().requires_grad_(requires_grad)
        self.sync()
        return self

    def apply(self, fn: Callable[[nn.Module], None]) -> Self:
        """Apply ``fn`` to each node's own modules, since an initialiser would misread the stacked shapes."""
        for node in self:
            node.apply(fn)
        return self

    def _spread_changes(self) -> None:
        """Repeat on every node what was set on the stacked module, such as a mode, a rate or a hook."""
        for index, name, before in self._watch.changes():
            self._surgery |= self._watch.restructured(index, name, before)
            for node in self._nodes.values() if not is_table(name) else ():
                assign(node.watch.modules[index], name, vars(self._watch.modules[index]).get(name, MISSING), before)
                node.own.discard((index, name))
        if self._surgery:
            raise refuse_surgery("replicas.module")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert row by row, since a memory format such as channels-last speaks of one node's shape."""

        def convert(stack: Tensor) -> Tensor:
            rows = stack.detach().unbind()
            if (first := fn(rows[0])) is rows[0]:
                return stack
            return _empty_stack(first, self.n).copy_(torch.stack([fn(row) for row in rows]))

        self.sync()
        super()._apply(convert, recurse)
        self.sync()
        return self

    def __getstate__(self) -> dict[str, Any]:
        self.sync()
        settings = {row: node.settings() for row, node in self._nodes.items() if node.own}
        return super().__getstate__() | {"_nodes": settings, "_watch": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_nodes": {}, "_watch": Watch(state["_modules"]["module"])})
        for row, settings in state["_nodes"].items():
            modules = list(self[row].modules())
            for index, name, value in settings:
                vars(modules[index])[name] = value

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self.sync()
        super()._save_to_state_dict(*arguments)

    def _map(self, call: Call, *data: Any) -> Any:
        self.sync()
        leaves, structure = tree_flatten(data)
        for leaf in leaves:
            if isinstance(leaf, Tensor | _PerNode) and leaf.shape[:1] != (self.n,):
                raise InputError(
                    f"An input has shape {tuple(leaf.shape)}, but there are {self.n} nodes. "
                    f"Give each node its own batch, as [{self.n}, batch, …] or in a list of {self.n}."
                )
        way = self._way(leaves)
        return way(call, leaves, structure)

    def _way(self, leaves: list[Any]) -> Callable[[Call, list[Any], TreeSpec], Any]:
        """How to run the nodes. The choice never depends on timing, so runs stay reproducible."""
        if self.batched is False or any(isinstance(leaf, _PerNode) for leaf in leaves):
            return self._loop
        if not self.batched:
            return (
                self._batch_or_loop
                if self._can_batch.get(self._mode(), True) and self._worth_batching()
                else self._loop
            )
        if special := [row for row, node in self._nodes.items() if not node.plain()]:
            raise InputError(
                f"replicas[{special[0]}] has settings or hooks of its own, so it cannot be batched. "
                "Leave batched unset."
            )
        return self._batch

    def _mode(self) -> tuple[bool, bool]:
        return self.training, torch.is_grad_enabled()

    def _batch_or_loop(self, call: Call, leaves: list[Any], structure: TreeSpec) -> Any:
        """Try to batch. A failed attempt leaves no trace, and the loop raises a real mistake in plainer words."""
        mode = self._mode()
        trial = nullcontext() if mode in self._can_batch else _slow_vmap_refused()
        with suppress(Exception), _undone_on_error(self), trial:
            result = self._batch(call, leaves, structure)
            self._can_batch[mode] = True
            return result
        result = self._loop(call, leaves, structure)
        self._can_batch[mode] = False
        return result

    def _worth_batching(self) -> bool:
        """Not for convolutions on a CPU, nor if hooks expect plain tensors or a node has settings of its own."""
        for m in self._watch.modules:
            hooked = m._forward_hooks or m._forward_pre_hooks or m._backward_hooks or m._backward_pre_hooks
            if hooked or (isinstance(m, nn.modules.conv._ConvNd) and m.weight.is_cpu):
                return False
        return all(node.plain() for node in self._nodes.values())

    def _batch(self, call: Call, leaves: list[Any], structure: TreeSpec) -> Any:
        places = [(table, key) for _, table, key in slots(self.module)]
        stacks = [table[key] for table, key in places]

        def one(*rows: Tensor) -> Any:
            own = iter(rows[len(places) :])
            data = structure.unflatten([next(own) if isinstance(leaf, Tensor) else leaf for leaf in leaves])
            with _placed(places, rows[: len(places)]):
                result = call(self.module, *data)
                for (table, key), row in zip(places, rows, strict=False):
                    if table[key] is not row:  # a buffer that the model assigned instead of updating
                        row.copy_(table[key].detach())
            return result

        try:
            with Shortcuts():
                result = torch.vmap(one, randomness="different")(*stacks, *(x for x in leaves if isinstance(x, Tensor)))
        finally:
            kept = self._watch.undo()
        if kept:
            raise InputError(f"The model sets {kept[0]} as it runs, which nodes cannot share. Leave batched unset.")
        return result

    def _loop(self, call: Call, leaves: list[Any], structure: TreeSpec) -> Any:
        models = list(self)
        own = [list(model.parameters()) for model in models]
        rows = [Rows.apply(stack, [each[k] for each in own]) for k, stack in enumerate(self.module.parameters())]

        def one(i: int) -> Any:
            data = structure.unflatten([leaf[i] if isinstance(leaf, Tensor | _PerNode) else leaf for leaf in leaves])
            # A parameter with a hook of its own stays in place, and hands its gradient to the stack itself.
            lent = {id(p): row[i] for p, row in zip(own[i], rows, strict=True) if not p._backward_hooks}
            links = [link for link in self._nodes[i].links if id(link.tensor) in lent]
            with _placed([(link.table, link.key) for link in links], [lent[id(link.tensor)] for link in links]):
                result = call(models[i], *data)
            for link in links:
                if (row := lent[id(link.tensor)]).data_ptr() != link.tensor.data_ptr():  # the model assigned .data
                    link.tensor.data.copy_(row.data)
            return result

        results = [one(i) for i in range(self.n)]
        self.sync()
        return tree_map(lambda *each: torch.stack(each) if isinstance(each[0], Tensor) else each[0], *results)


@contextmanager
def _placed(places: Sequence[tuple[dict[str, Any], str]], tensors: Sequence[Tensor]) -> Iterator[None]:
    """Lend a module other tensors, as ``torch.func.functional_call`` does, without its search by name."""
    before = [table[key] for table, key in places]
    try:
        for (table, key), tensor in zip(places, tensors, strict=True):
            table[key] = tensor
        yield
    finally:
        for (table, key), tensor in zip(places, before, strict=True):
            table[key] = tensor


@contextmanager
def _undone_on_error(module: nn.Module) -> Iterator[None]:
    """Put back the buffers and the random state if the block raises."""
    buffers, random_state = [(buffer, buffer.clone()) for buffer in module.buffers()], torch.get_rng_state()
    try:
        yield
    except Exception:
        torch.set_rng_state(random_state)
        for buffer, before in buffers:
            buffer.copy_(before)
        raise


@contextmanager
def _slow_vmap_refused() -> Iterator[None]:
    """Turn vmap's warning that it will loop, slowly, into an error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "There is a performance drop")
        yield


class _PerNode:
    """A list with an entry for each node, as opposed to a container of stacked tensors."""

    def __init__(self, entries: Sequence[Any]) -> None:
        self.entries, self.shape = entries, (len(entries),)

    def __getitem__(self, node: int) -> Any:
        return self.entries[node]


def _empty_stack(like: Tensor, n: int) -> Tensor:
    """Room for n tensors, each with the memory format of ``like``."""
    strides = (like.numel(), *torch.empty_like(like, device="meta").stride())
    return like.new_empty_strided((n, *like.shape), strides)


def _compact(replicas: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    """An optimizer interleaves the stacks in one buffer. Saved tensors get storage of their own."""
    for name, value in state.items():
        plain = name.startswith(prefix) and type(value) is Tensor
        if plain and value.untyped_storage().nbytes() > value.nbytes:
            state[name] = value.clone()
