"""No accelerator is at hand, so the meta device and mocks stand in for what torch's source says of them."""

import io
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import decentorch as dt
from decentorch import cli
from decentorch.cli import shared
from decentorch.cli.flags import TrainFlags
from decentorch.replicas.aliases import alias
from decentorch.tools import devices
from decentorch.transports.joining import backend_for
from tests.common import METHODS, settings_for

aten = torch.ops.aten


class LikeMPS(TorchDispatchMode):
    """The meta device without float64 and sparse matrices. Whatever is read from it is 1."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is aten._local_scalar_dense.default and args[0].is_meta:
            return 1
        if func is aten._to_copy.default and args[0].is_meta and kwargs.get("device") == devices.CPU:
            return torch.ones(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype)
        result = func(*args, **kwargs)
        for each in tree_leaves(result):
            if torch.is_tensor(each) and each.is_meta and (each.dtype is torch.float64 or each.layout != torch.strided):
                raise TypeError(f"{func} made a {each.dtype} {each.layout} tensor")
        return result


@pytest.mark.parametrize("name", METHODS)
def test_every_method_runs_on_a_device_without_float64_or_csr(name):
    with LikeMPS():
        models, x = dt.Replicas(nn.Linear(3, 2), 40).to("meta"), torch.ones(40, 2, 3, device="meta")
        optimizer = dt.DecentralizedOptimizer(models, dt.graphs.grid(5, 8), name, **settings_for(name))
        for _ in range(2):
            models(x).sum().backward()
            optimizer.step()
            optimizer.load_state_dict(optimizer.state_dict())
        assert optimizer.average_model().weight.is_meta and optimizer.consensus_error() == 0


def test_each_rank_takes_its_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    with (
        mock.patch.multiple(torch.cuda, device_count=lambda: 2, set_device=mock.DEFAULT) as cuda,
        mock.patch.object(torch, "zeros", lambda _, device: SimpleNamespace(device=device)),
    ):
        chosen = [str(shared.device_of(TrainFlags(device=name))) for name in ("cuda", "cuda:0", "cpu")]
    assert chosen == ["cuda:1", "cuda:0", "cpu"]
    assert [str(call.args[0]) for call in cuda["set_device"].call_args_list] == chosen[:2]


def test_the_generator_is_that_of_the_models_gpu():
    found = devices.generators(SimpleNamespace(device=torch.device("cuda", index)) for index in (2, 2, 1))
    assert {name: str(each) for name, each in found.items()} == {"cpu": "cpu", "cuda": "cuda:2", "cuda 1": "cuda:1"}
    with mock.patch.multiple(torch.cuda, get_rng_state=str, set_rng_state=mock.DEFAULT) as cuda:
        devices.set_random_state(found["cuda"], devices.random_state(found["cuda"]))
    cuda["set_rng_state"].assert_called_once_with("cuda:2", found["cuda"])


def test_an_alias_does_not_ask_which_gpu_is_current():
    with mock.patch.object(torch.Tensor, "__dlpack__", side_effect=BufferError):
        alias((rows := torch.zeros(2, 2))[1]).add_(1)
    assert rows.tolist() == [[0, 0], [1, 1]]


def test_stacked_recurrent_weights_are_not_flattened():
    models = dt.Replicas(nn.LSTM(2, 3), 4)
    with mock.patch.object(nn.LSTM, "flatten_parameters") as flatten:
        models.double()
    assert not flatten.called and models(torch.ones(4, 5, 2).double())[0].shape == (4, 5, 3)


def test_options_for_gpus_are_not_tried_on_the_cpu():
    assert dt.algorithms.PushPull(torch.optim.AdamW, capturable=True).defaults["capturable"]


def test_what_gloo_cannot_send_goes_through_the_cpu():
    configs = {"mps": "cpu:gloo,cuda:gloo", "cpu": "cuda:nccl", "cuda": "cpu:gloo,cuda:nccl"}
    assert [backend_for(torch.device(kind), config) for kind, config in configs.items()] == ["gloo", "gloo", "nccl"]
    with LikeMPS():
        sent = devices.on_cpu({"model": nn.Linear(1, 1, device="meta").state_dict()})
    assert [each.device for each in tree_leaves(sent)] == [devices.CPU] * 2


@pytest.mark.parametrize("command", ["compare", "train", "launch"])
def test_help_in_a_western_code_page(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit):
        cli.app([command, "--help"])
    out.flush()
    assert b"--help" in out.buffer.getvalue()
