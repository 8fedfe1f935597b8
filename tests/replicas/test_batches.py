"""Containers in and out of Replicas, and from the Loader."""

import copy
from collections import OrderedDict, UserDict, deque, namedtuple
from collections.abc import MutableMapping
from dataclasses import dataclass, field
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pad_sequence

import decentorch as dt
from decentorch.errors import HazardWarning, InputError

ROWS = torch.arange(3.0).view(3, 1).expand(3, 4)  # node i holds the value i
Pair = namedtuple("Pair", "value note")


@dataclass(frozen=True, slots=True)
class Frozen:
    value: object
    note: str = field(default="x", init=False)


class Attributes(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.__dict__ = self


class Table(MutableMapping):
    def __init__(self, value):
        self._items = {"value": value}

    def __getitem__(self, key):
        return self._items[key]

    def __setitem__(self, key, value):
        self._items[key] = value

    def __delitem__(self, key):
        del self._items[key]

    def __iter__(self):
        return iter(self._items)

    def __len__(self):
        return len(self._items)


class Opaque:
    def __init__(self, value):
        self.value = value


BOXES = [  # how to put a value in, and how to get it out
    *((lambda v, kind=kind: kind({"value": v}), lambda b: b["value"]) for kind in (dict, OrderedDict, UserDict)),
    *((lambda v, kind=kind: kind([v]), lambda b: b[0]) for kind in (list, tuple, deque)),
    *((lambda v, kind=kind: kind(value=v), lambda b: b.value) for kind in (Frozen, Attributes, SimpleNamespace)),
    (lambda v: MappingProxyType({"value": v}), lambda b: b["value"]),
    (lambda v: Pair(v, None), lambda b: b.value),
    (Table, lambda b: b["value"]),
]


class Calls(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.scale, self.function = nn.Parameter(torch.tensor(2.0)), function

    def forward(self, *inputs, **named):
        return self.function(self.scale, *inputs, **named)


def boxed(value, boxes):
    for put, _ in boxes:
        value = put(value)
    return value


def unboxed(value, boxes):
    for put, get in reversed(boxes):
        assert type(value) is type(put(0))
        value = get(value)
    return value


@given(st.lists(st.sampled_from(BOXES), max_size=3), st.lists(st.sampled_from(BOXES), max_size=3), st.booleans())
def test_any_nesting_is_split_and_stacked(inward, outward, batched):
    models = dt.Replicas(Calls(lambda w, x: boxed(w * unboxed(x, inward).sum(), outward)), 3, batched=batched)
    result = unboxed(models(batch := boxed(ROWS, inward)), outward)
    result.sum().backward()
    assert (result.tolist(), models.module.scale.grad.tolist()) == ([0, 8, 16], [0, 4, 8])
    assert unboxed(batch, inward) is ROWS


@pytest.mark.parametrize("box", range(len(BOXES)))
@pytest.mark.parametrize("batched", [False, True])
def test_each_container_comes_through_the_loader(box, batched):
    put, get = BOXES[box]
    loader = dt.data.Loader([[{"x": put(value)} for value in row] for row in ROWS], 4)
    models = dt.Replicas(Calls(lambda w, x: put(get(x).sum())), 3, batched=batched)
    assert get(models(**loader.batch(0))).tolist() == [0, 4, 8]


@pytest.mark.parametrize("batched", [False, True])
def test_settings_and_scalars_are_shared(batched):
    @dataclass
    class Settings:
        power: int

    def function(w, x, count, settings, act, dtype):
        return act(x.sum() ** settings.power / count).to(dtype), None, "text", torch.Size([2])

    models = dt.Replicas(Calls(function), 3, batched=batched)
    result = models(ROWS, count=torch.tensor(4), settings=Settings(2), act=nn.ReLU(), dtype=torch.int64)
    assert (result[0].tolist(), *result[1:]) == ([0, 4, 16], None, "text", (2,))


@pytest.mark.parametrize("batched", [None, False, True])
def test_what_cannot_be_split_or_stacked_is_refused_only_when_used(batched):
    def function(w, x, extra, read):
        return x.sum() + (getattr(extra, "value", 0) if read and isinstance(extra, Opaque) else 0), {"cache": Opaque(x)}

    models = dt.Replicas(Calls(function), 3, batched=batched)
    total, rest = models(ROWS, extra=Opaque(ROWS), read=False)
    assert total.tolist() == [0, 4, 8] and not hasattr(rest["cache"], "value")
    for use in (lambda each: each.value, lambda each: each[0], len, lambda each: each + 1):
        with pytest.raises(InputError, match=r"Opaque in output\[1\].cache.*replicas\[i\]"):
            use(copy.deepcopy(rest["cache"]))
    with pytest.raises(InputError, match="cannot split the Opaque in extra"):
        models(ROWS, extra=Opaque(ROWS), read=True)
    with pytest.raises(InputError, match=r"shape \(4,\).*extra.ids"):
        models(ROWS, extra=UserDict(ids=torch.ones(4)), read=False)


def test_an_object_without_rows_is_still_shared_and_says_so():
    models = dt.Replicas(Calls(lambda w, x, table: x.sum() + table.value.sum()), 3)
    for kind in (Opaque, Frozen):
        with pytest.warns(HazardWarning, match=f"whole of the {kind.__name__} in table"):
            assert models(ROWS, table=kind(torch.ones(5))).tolist() == [5, 9, 13]
    with pytest.warns(HazardWarning, match="stored tensors in the Opaque in cache"):
        dt.Replicas(Calls(lambda w, x, cache: setattr(cache, "value", x)), 3, batched=False)(ROWS, cache=Opaque(None))


def test_values_that_are_no_tensors_stay_with_their_nodes():
    def function(w, x, array):
        return {"number": x.sum().item(), "array": 2 * array, "ragged": x[: int(x[0])], "some": x if x[0] else None}

    result = dt.Replicas(Calls(function), 3)(ROWS, array=np.arange(3))
    assert result["number"] == [0, 4, 8] and result["array"] == [0, 2, 4]
    assert [len(each) for each in result["ragged"]] == [0, 1, 2] and result["some"][0] is None


def test_losses_takes_mappings_and_the_loaders_tuples():
    class Named(nn.Linear):
        def forward(self, first, second):
            return first - second

    class Whole(nn.Linear):
        def forward(self, batch):
            return batch["first"] - batch["second"]

    def total(outputs, _):
        return outputs.sum()

    for model in (Named(1, 1), Whole(1, 1)):
        assert dt.Replicas(model, 3).losses(total, UserDict(first=ROWS, second=-ROWS), None).tolist() == [0, 8, 16]
    inputs, targets = dt.data.Loader([[((value, -value), 0) for value in row] for row in ROWS[1:]], 4).batch(0)
    assert dt.Replicas(Named(1, 1), 2).losses(total, inputs, targets).tolist() == [8, 16]  # two fields, and two nodes


def test_the_loader_pads_for_each_node_and_keeps_texts_apart():
    samples = [{"ids": torch.ones(1 + i // 4), "text": "ab"[i // 4], "label": i // 4} for i in reversed(range(8))]
    shards = dt.data.partition(samples, 2, "sorted")
    with pytest.raises(InputError, match="sample.ids cannot be stacked.*collate_fn"):
        dt.data.Loader([samples], 8).batch(0)

    def pad(own):
        return {"ids": pad_sequence([each["ids"] for each in own], True), "text": [each["text"] for each in own]}

    models = dt.Replicas(Calls(lambda w, ids, text, label=0: (ids.sum(), "".join(text))), 2)
    for loader in (dt.data.Loader(shards, 4), dt.data.Loader(shards, 4, collate_fn=pad)):
        totals, texts = models(**loader.batch(0))
        assert (totals.tolist(), texts) == ([4, 8], ["aaaa", "bbbb"])
    assert dt.data.Loader(shards[:1] * 2, 4, collate_fn=pad).batch(0)["ids"].shape == (2, 4, 1)


def test_partition_finds_the_label_or_asks():
    columns = {"x": torch.zeros(4), "digit": torch.tensor([1, 0, 1, 0])}
    for label in ("digit", lambda sample: sample["digit"]):
        assert [each.indices for each in dt.data.partition(columns, 2, "sorted", label=label)] == [[1, 3], [0, 2]]
    for samples in (columns, [{"label": 0, "y": 1}] * 2):
        with pytest.raises(InputError, match="Name it with label="):
            dt.data.partition(samples, 2, "sorted")


def test_a_language_model_with_its_cache_and_a_tokenizers_batch():
    import transformers as T

    model = T.GPT2LMHeadModel(T.GPT2Config(vocab_size=20, n_embd=8, n_layer=1, n_head=2)).eval()
    models, ids = dt.Replicas(model, 3), torch.randint(20, (3, 2, 5))
    result = models(input_ids=ids, labels=ids)
    expected = torch.stack([model(each, labels=each).loss for each in ids])
    torch.testing.assert_close(result.loss, expected)
    with pytest.raises(InputError, match="DynamicCache in output"):
        _ = result.past_key_values.layers
    batch = T.BatchEncoding({"input_ids": ids, "labels": ids})
    torch.testing.assert_close(models.losses(lambda out, _: out.loss, batch, None), expected)
