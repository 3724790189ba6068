"""The compiled engine against the table model's PyTorch reference."""

import copy
import json
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from networks import Residual, conv, fine, images, norm
from test_any_network import Net, TwoInputs
from test_layers import convolutions
from torch import nn
from torch.nn import functional

import tabconv_pl
from tabconv_pl import TabConvConfig, TabConvError, tabularize
from tabconv_pl.batches import run, tensors_in
from tabconv_pl.benchmark import Timing
from tabconv_pl.cli import main, trainer
from tabconv_pl.models.zoo import build_network

pytestmark = pytest.mark.filterwarnings("ignore:These parts run in PyTorch", "ignore:LightningCLI's args parameter")

ALL_TABLES = fine(
    v=2, k=16, entries="int8", refit=False, encoder={"class_path": "kmeans", "init_args": {"iterations": 1}}
)


def assert_same(engine, tables, x):
    with torch.no_grad(), pytest.MonkeyPatch.context() as patch:
        patch.setenv("TABCONV_BACKEND", "torch")
        expected = tensors_in(run(tables, x))
    torch.testing.assert_close(tensors_in(run(engine, x)), expected, rtol=1e-4, atol=1e-4)


def compiled(model, x, config=ALL_TABLES):
    tables = tabularize(model, [(x, None)], config)
    engine = tabconv_pl.compile(tables, x)
    assert_same(engine, tables, x)
    return engine, tables


@pytest.mark.parametrize("config", ["fast", TabConvConfig(v=4, k=32, entries="float32"), TabConvConfig(v=1, m=0.5)])
def test_any_batch_size(backend, config):
    engine, tables = compiled(Residual(), images(32), config)
    assert engine.backend == backend
    assert bool(engine.in_pytorch) == (backend == "torch")
    for x in (images(1), images(300, seed=1), images(6)[::2]):
        assert_same(engine, tables, x)


@pytest.mark.parametrize(("channels", "v"), [(3, 3), (60, 5), (72, 4), (72, 8), (144, 16)])
def test_encoding_is_fused_for_every_subspace_length(channels, v):
    model = nn.Sequential(nn.Conv2d(channels, channels, 1), nn.Conv2d(channels, 8, 1))
    engine, _ = compiled(model, images(3, channels, 5), replace(ALL_TABLES, v=v, entries="narrow"))
    assert engine.in_pytorch == {}


@pytest.mark.parametrize(("name", "steps"), [("resnet18", 23), ("nin", 13)])
def test_the_papers_networks_are_one_call_with_everything_fused(name, steps):
    model = build_network(name, 10)
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            nn.init.uniform_(layer.weight, 0.5, 1)
    x = images(2, side=32)
    engine, tables = compiled(model, x, TabConvConfig(refit=False, encoder=ALL_TABLES.encoder))
    assert engine.in_pytorch == {}
    assert len(engine.profile(x)) == steps
    assert_same(engine, tables, images(1, side=45)[..., :37])


def test_a_batch_larger_than_the_workspace():
    engine, tables = compiled(
        nn.Sequential(conv(8, 64), conv(64, 2, stride=8)), images(2, 8, 64), fine(exact_ends=True)
    )
    assert_same(engine, tables, images(37, 8, 64))


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(convolutions())
def test_exact_convolutions_of_any_geometry(case):
    dense, size = case
    assert compiled(dense, torch.randn(2, dense.in_channels, *size), "fast")[0].in_pytorch == {}


def net(function):
    return Net(function, a=conv(), b=conv(), c=conv(), relu=nn.ReLU(True), fc=nn.Linear(512, 6))


WHOLE = {
    "max pool with ceil_mode": lambda n, x: n.b(functional.max_pool2d(n.a(x), 3, 2, ceil_mode=True)),
    "average pool": lambda n, x: (
        functional.avg_pool2d(n.a(x), 3, 2, 1, False, False) + functional.avg_pool2d(x, 3, 2, 1)
    ),
    "adaptive pool": lambda n, x: functional.adaptive_avg_pool2d(n.a(x), (2, None)),
    "relu6 then relu": lambda n, x: functional.relu6(n.a(x + x) + x).relu(),
    "relu before an addition": lambda n, x: n.a(x).relu() + n.b(x).relu(),
    "value read before and after its relu": lambda n, x: n.b(y := n.a(x)) + n.c(y.relu()) + y,
    "three additions": lambda n, x: (y := n.a(x)) + y + n.b(x) + n.c(x),
    "intermediate outputs": lambda n, x: {"first": (y := n.a(x)), "second": n.b(y), "input": x},
    "flatten": lambda n, x: n.fc((y := n.a(x)).reshape(y.shape[0], -1).relu()),
    "flatten last": lambda n, x: torch.flatten(n.a(x), 1),
    "flatten first": lambda n, x: n.fc(x.flatten(1)),
    "dropout": lambda n, x: n.b(functional.dropout(n.a(x), training=n.training)),
}


@pytest.mark.parametrize("case", WHOLE)
@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_graphs_that_run_whole(case, memory_format):
    assert compiled(net(WHOLE[case]), images(6, 8).to(memory_format=memory_format))[0].in_pytorch == {}


def test_more_readers_than_one_step_can_encode_for():
    model = Net(lambda n, x: [layer(x) for layer in n.heads], heads=nn.ModuleList(conv() for _ in range(6)))
    assert compiled(model, images(6, 8))[0].in_pytorch == {}


PARTLY = {
    "sigmoid": lambda n, x: n.b(n.a(x).sigmoid()).view(-1, 64),
    "cat": lambda n, x: torch.cat([n.a(x), n.b(x)], 1).relu(),
    "broadcasts": lambda n, x: n.b((y := n.a(x)) + functional.adaptive_avg_pool2d(y, 1)),
    "shares memory": lambda n, x: n.b(n.relu(y := n.a(x))) + y,
    "cannot trace": lambda n, x: n.a(x) if x.sum() > 0 else n.a(-x),
}


@pytest.mark.parametrize("reason", PARTLY)
def test_what_the_engine_lacks_runs_in_pytorch_and_is_named(reason):
    with pytest.warns(UserWarning, match=reason):
        compiled(net(PARTLY[reason]), images(6, 8))


@pytest.mark.parametrize(
    ("model", "config", "reason"),
    [
        (nn.Sequential(conv(), conv(groups=2), conv()), replace(ALL_TABLES, layers={"1": "exact"}), "grouped"),
        (nn.Sequential(conv(), nn.ReLU(), norm(), conv()), ALL_TABLES, "BatchNorm2d"),
        (nn.Sequential(conv(), nn.ReLU()), fine(encoder="tree"), "cannot be fused"),
    ],
)
def test_layers_that_the_engine_lacks(model, config, reason):
    (lack,) = compiled(model, images(6, 8), config)[0].in_pytorch.values()
    assert reason in lack


def test_several_inputs():
    compiled(TwoInputs(), (images(6, 8), images(6, 8, seed=1)))


def test_a_size_that_the_engine_cannot_plan_is_still_right():
    engine, tables = compiled(nn.Sequential(conv(), nn.AdaptiveAvgPool2d(2)), images(6, 8))
    with pytest.warns(UserWarning, match="uneven windows"):
        assert_same(engine, tables, images(2, 8, 7))


def test_threads_copies_and_forks():
    engine, _ = compiled(Residual(), images(32), "fast")
    inputs = [images(100 + seed, seed=seed) for seed in range(12)]
    expected = [engine(x) for x in inputs]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(engine, inputs), expected))
    assert torch.equal(copy.deepcopy(engine)(inputs[0]), expected[0])

    def child():
        raise SystemExit(int(not (engine(inputs[0]).numpy() == expected[0].numpy()).all()))

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    assert process.exitcode == 0


def test_a_dense_model_is_refused():
    with pytest.raises(TabConvError, match="no table model"):
        tabconv_pl.compile(Residual(), images(1))


@pytest.mark.slow
def test_the_benchmark_gives_accuracy_beside_every_time(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(trainer, "Timing", lambda *args: Timing(*args, turns=1, turn_seconds=0, pause_seconds=0))
    common = ["--config=demo", "--trainer.logger=false", f"--out={tmp_path}"]
    main(["fit", *common, "--trainer.max_epochs=3"])
    files = [f"--weights={tmp_path}/checkpoints/last.ckpt", f"--tables={tmp_path}/model.safetensors"]
    main(["benchmark", *common, *files, "--batch_sizes=[1,500]"])
    result, report = (json.loads((tmp_path / name).read_text()) for name in ("benchmark.json", "report.json"))
    assert [each["batch"] for each in result["rounds"]] == [1, 500]
    accuracy = result["rounds"][0]["accuracy"]
    assert accuracy["TabConv"] == report["accuracy"]
    assert accuracy.get("TabConv, AVX2") == (report["accuracy"] if result["backend"] == "avx512" else None)
    assert accuracy["PyTorch eager"] == accuracy["ONNX Runtime float32"] == report["baseline_accuracy"]
    assert accuracy["ONNX Runtime int8"] == pytest.approx(report["baseline_accuracy"], abs=0.03)
    assert "Of peak" in capsys.readouterr().out
