"""`tabularize` as a whole."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from networks import Residual, conv, error, fine, images, table_layers
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tabconv_pl import TabConvConfig, TabConvError, tabularize
from tabconv_pl.calibration import activations
from tabconv_pl.calibration.spool import Spool


@pytest.fixture
def model():
    return Residual().eval()


def same_tensors(a, b):
    a, b = a.state_dict(), b.state_dict()
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


def test_the_default_is_the_preset_tables(model):
    tables = tabularize(model, images())
    layers = table_layers(tables)
    assert list(layers) == ["conv1", "conv2", "down.0"]
    kinds = {(x.layout.name, type(x.coder).__name__, x.free_zero, x.table.dtype) for x in layers.values()}
    assert kinds == {("pixel", "GridLookup", True, torch.int8)}
    assert error(tables(images(seed=1)), model(images(seed=1))) < 0.25


def test_finer_tables_come_closer(model):
    x = images(seed=1)
    errors = [error(tabularize(model, images(), fine(k=k))(x), model(x)) for k in (4, 16, 128)]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 0.1


@pytest.mark.parametrize("shape", [{"v": 4}, {"layout": "im2col", "s": 8}])
def test_refit_lowers_the_error_on_new_images(model, shape):
    x = images(seed=1)
    plain, refitted = (
        tabularize(model, images(1024), TabConvConfig(refit=refit, exact_if_cheaper=False, **shape))
        for refit in (False, True)
    )
    assert error(refitted(x), model(x)) < error(plain(x), model(x))


def test_inputs_with_few_values_are_converted_without_loss():
    """Every distinct value gets its own prototype, also in a dead channel, and also for a bare layer."""
    dense, x = conv(), torch.randint(3, (20, 8, 5, 5)).float()
    x[:, 2] = 0
    torch.testing.assert_close(tabularize(dense, x, fine(v=2, k=16))(x), dense(x), rtol=0, atol=1e-4)


def test_the_model_and_the_data_are_left_untouched():
    model = nn.Sequential(nn.ReLU(True), Residual()).train()
    x = images()
    before = copy.deepcopy(model)
    tables = tabularize(model, x)
    assert same_tensors(model, before)
    assert all(module.training for module in model.modules())
    assert not any(module.training for module in tables.modules())
    assert {p.data_ptr() for p in model.parameters()}.isdisjoint(p.data_ptr() for p in tables.parameters())
    assert torch.equal(x, images())


def test_the_seed_decides_the_tables(model):
    first, again, other = (tabularize(model, images(), TabConvConfig(seed=seed)) for seed in (2**40, 2**40, 1))
    assert same_tensors(first, again)
    assert not same_tensors(first, other)


FORMS = {
    "numpy float64": lambda x: x.double().numpy(),
    "pair": lambda x: (x, torch.zeros(len(x))),
    "dataset": lambda x: TensorDataset(x, torch.zeros(len(x))),
    "loader": lambda x: DataLoader(TensorDataset(x), batch_size=len(x)),
    "generator": lambda x: (batch for batch in [x[:0], x]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same_tables(model, form):
    assert same_tensors(tabularize(model, FORMS[form](images())), tabularize(model, images()))


def test_no_more_than_the_calibration_images_are_read(model):
    stream = iter(images().split(30))
    tabularize(model, stream, TabConvConfig(calibration_images=100))
    assert len(list(stream)) == 5


def test_caching_and_inference_mode_change_nothing(model):
    with torch.inference_mode():
        cached = tabularize(model, images(), TabConvConfig(cache=True))
    assert same_tensors(cached, tabularize(model, images()))
    assert not cached.conv1.table.is_inference()


def test_resuming_gives_the_tables_of_restarting(model, monkeypatch):
    spool = Spool(True, [images(4)])
    with torch.no_grad():
        collected = activations.activations_of(model, activations.graph_of(model, images(4)), spool, ["conv1", "conv2"])
    assert isinstance(collected, activations.ResumedActivations)
    resumed = tabularize(model, images(600))
    monkeypatch.setattr(activations, "trace", lambda network: None)
    assert same_tensors(resumed, tabularize(model, images(600)))


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_spool_returns_what_it_was_given(in_memory):
    x = images(2)
    values = [x, x.to(memory_format=torch.channels_last), x[:, 1:, ::2], x > 0, x.bfloat16(), x.sum(), x[:0]]
    spool = Spool(in_memory, [{"value": value, "size": 3} for value in values])
    spool[0]["value"].zero_()
    assert all(
        torch.equal(item["value"], value) and item["size"] == 3 for item, value in zip(spool, values, strict=True)
    )
    assert spool[1]["value"].is_contiguous(memory_format=torch.channels_last)


def test_faiss_stays_quiet(model, capfd):
    tabularize(model, images(2), fine(k=300))
    assert "WARNING" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"k": 1}, "K=1 is impossible"),
        ({"k": 10**6}, "from 2 to 32768"),
        ({"k": 2.5}, "whole number"),
        ({"v": 0}, "V=0"),
        ({"s": -1}, "S=-1"),
        ({"s": 2, "v": 2}, "only one"),
        ({"s": 9}, "S=9 is impossible.*more than 8 values"),
        ({"v": 9}, "V=9 is impossible"),
        ({"layout": "pixl"}, "Did you mean 'pixel'"),
        ({"encoder": "no.such.Class"}, "Cannot import"),
        ({"encoder": "pathlib.Path"}, "is no encoder"),
        ({"target": "avx-512"}, "Unknown target.*Did you mean 'avx512'"),
        ({"refit": "no"}, "true or false"),
        ({"calibration_image": 5}, "Did you mean 'calibration_images'"),
    ],
)
def test_impossible_settings_are_named(model, settings, cause):
    with pytest.raises(TabConvError, match=cause):
        tabularize(model, images(), TabConvConfig.preset("tables", **settings))


def test_tables_too_large_for_memory_are_refused_with_their_size():
    model = nn.Conv2d(1024, 1024, 3)  # 9 × 1024 × 32768 × 1024 entries of 4 bytes
    with pytest.raises(TabConvError, match=r"would take 1,237\.3 GB"):
        tabularize(model, images(1, 1024, 3), fine(k=32768))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([], "empty"),
        (images(0), "empty"),
        (TensorDataset(images(0)), "empty"),
        (torch.cat([images(300), images(1) * np.nan]), "NaN or infinity in image 300"),
        (torch.cat([images(300), torch.full((1, 3, 8, 8), 3e38)]), "activations at conv1 hold NaN"),
        (images(channels=4), r"does not run on a batch of float32 \[8, 4, 8, 8\]"),
        ("data/", "must be a tensor"),
        (["a.png"], "Expected a batch of tensors"),
    ],
)
def test_bad_data_is_named(model, data, cause):
    with pytest.raises(TabConvError, match=cause):
        tabularize(model, data)


def test_bad_models_are_named(model):
    for bad, cause in [
        (model.state_dict(), "Expected a torch.nn.Module"),
        (nn.ReLU(), "nothing to convert"),
        (tabularize(model, images()), "already been converted"),
    ]:
        with pytest.raises(TabConvError, match=cause):
            tabularize(bad, images())
    model.conv2.weight.data[0, 0, 0, 0] = torch.nan
    with pytest.raises(TabConvError, match=r"conv2\.weight holds NaN"):
        tabularize(model, images())


def test_the_python_api_loads_neither_lightning_nor_wandb_and_without_the_extension_says_what_it_lacks():
    code = """
import sys
sys.modules["tabconv_pl._native"] = None
import torch, tabconv_pl
model, x = torch.nn.Sequential(*(torch.nn.Conv2d(8, 8, 3) for _ in range(3))), torch.randn(9, 8, 9, 9)
tables = tabconv_pl.tabularize(model, x)
print(tabconv_pl.backend(), type(tables[1]).__name__, torch.equal(tabconv_pl.compile(tables, x)(x), tables(x)))
print(tabconv_pl.evaluate(model, tabconv_pl.tabularize(model, x, "fastest"), x).layers[0].form)
[getattr(tabconv_pl, name) for name in tabconv_pl.__all__]
print(*{"lightning", "wandb"} & sys.modules.keys())
"""
    result = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["torch", "TableLayer", "True", "int8"]
    assert "slow PyTorch path" in result.stderr
    assert "operations count in their place" in result.stderr
