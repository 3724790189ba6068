"""The compiled engine against the table model's PyTorch reference."""

import copy
import gc
import json
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import timm
import torch
import torchvision
from hypothesis import given
from layer_cases import convolutions
from networks import Net, Residual, TwoInputs, conv, error, fine, holds_after_a_fork, images, norm
from torch import nn
from torch.nn import functional
from whole_networks import WHOLE, net

import tabconv_pl
from tabconv_pl import TabConvConfig, TabConvError, tabularize
from tabconv_pl.benchmark import Timing
from tabconv_pl.cli import main, trainer
from tabconv_pl.engine import compile_for
from tabconv_pl.models.zoo import build_network
from tabconv_pl.support.batches import run, tensors_in
from tabconv_pl.support.machine import torch_threads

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


@pytest.mark.parametrize(
    "config", ["tables", "fastest", TabConvConfig(v=4, k=32, entries="float32"), TabConvConfig(v=1, m=0.5)]
)
def test_any_batch_size(backend, config):
    engine, tables = compiled(Residual(), images(32), config)
    assert engine.backend == backend
    assert bool(engine.in_pytorch) == (backend == "torch")
    for x in (images(1), images(6)[::2]):
        assert_same(engine, tables, x)
    if backend != "torch":  # whose float32 sums depend on the batch
        x = images(300, seed=1)
        assert torch.equal(engine(x), torch.cat([engine(image) for image in x.split(1)]))


@pytest.mark.parametrize("config", [TabConvConfig(int8=True), "fastest"])
def test_without_float32_products_every_image_gives_pytorchs_bits(backend, config, monkeypatch):
    """An exact layer's sums round differently in the engine, which now and then tips a value to another prototype."""
    engine, tables = compiled(Residual(), images(32), config)
    ours = engine(x := images(300, seed=1))
    monkeypatch.setenv("TABCONV_BACKEND", "torch")
    assert torch.equal(ours, tables(x))


@pytest.mark.parametrize(("channels", "v"), [(3, 3), (60, 5), (72, 4), (72, 8), (144, 16)])
def test_encoding_is_fused_for_every_subspace_length(channels, v):
    model = nn.Sequential(nn.Conv2d(channels, channels, 1), nn.Conv2d(channels, 8, 1))
    engine, _ = compiled(model, images(3, channels, 5), replace(ALL_TABLES, v=v, entries="narrow"))
    assert engine.in_pytorch == {}


@pytest.mark.parametrize(("name", "steps"), [("resnet18", 24), ("nin", 13)])
def test_the_papers_networks_are_one_call_with_everything_fused(name, steps):
    model = build_network(name, 10)
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            nn.init.uniform_(layer.weight, 0.5, 1)
    x = images(2, side=32)
    engine, tables = compiled(model, x, TabConvConfig(refit=False, encoder=ALL_TABLES.encoder))
    assert engine.in_pytorch == {}
    assert len(engine.profile(x)) <= steps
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
    assert compiled(dense, torch.randn(2, dense.in_channels, *size), "tables")[0].in_pytorch == {}


def as_it_is(model, x):
    """The engine on a network without tables, whose sums it must then match up to rounding."""
    engine = compile_for(tabconv_pl.backend(), model.eval(), x)
    assert_same(engine, model, x)
    return engine


@pytest.mark.parametrize("case", WHOLE)
@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_graphs_that_run_whole(case, memory_format):
    x = images(6, 8).to(memory_format=memory_format)
    assert as_it_is(net(WHOLE[case]), x).in_pytorch == {}
    assert compiled(net(WHOLE[case]), x)[0].in_pytorch == {}


OPERATIONS = [
    *(nn.SiLU(), nn.Hardswish(), nn.Hardsigmoid(), nn.Sigmoid(), nn.LeakyReLU(0.2), nn.Hardtanh(-2, 3), norm(70)),
    *(nn.ZeroPad2d((1, 0, 2, -1)), nn.ReflectionPad2d(2), nn.ReplicationPad2d(1), nn.ConstantPad2d(1, -7.0)),
    *(nn.AvgPool2d(3, 2, 1, True, False), nn.AvgPool2d(2, divisor_override=3), nn.AdaptiveAvgPool2d((4, 3))),
    *(nn.MaxPool2d(2, 2, 1, 2, ceil_mode=True), nn.AdaptiveMaxPool2d(3), nn.AdaptiveAvgPool2d(13)),
    *(nn.Upsample(scale_factor=2), nn.Upsample(scale_factor=1.7, mode="bilinear"), nn.Upsample(5, mode="bicubic")),
    *(nn.UpsamplingBilinear2d((4, 20)), conv(70, 70, groups=70), conv(70, 140, groups=70), conv(70, 90, groups=5)),
    *(conv(70, 70, groups=70, stride=2, dilation=2), conv(70, 36, groups=2, padding_mode="reflect")),
]


@pytest.mark.parametrize("operation", OPERATIONS, ids=str)
def test_each_operation_is_pytorchs(backend, operation):
    engine = as_it_is(nn.Sequential(operation), 4 * images(3, 70, 9)[..., :7].contiguous())
    assert bool(engine.in_pytorch) == (backend == "torch")


@pytest.mark.parametrize("size", [(40,), (4, 5, 6)])
def test_pooling_along_one_axis_and_three(size):
    pools = [getattr(nn, f"{kind}Pool{len(size)}d")(2) for kind in ("Max", "Avg")]
    assert as_it_is(nn.Sequential(*pools), torch.randn(2, 3, *size)).in_pytorch == {}


@pytest.mark.parametrize("curve", [nn.Sigmoid(), nn.SiLU()], ids=str)
def test_curves_hold_over_their_whole_range(curve):
    x = torch.linspace(-120, 120, 9999)[None]
    actual = compile_for(tabconv_pl.backend(), nn.Sequential(curve), x[:, :9])(x)
    torch.testing.assert_close(actual, curve(x), rtol=1e-6, atol=1e-30)


FAMILIES = [
    *("resnext50_32x4d", "vgg11_bn", "densenet121", "mobilenet_v2", "mobilenet_v3_small", "efficientnet_b0"),
    *("regnet_y_400mf", "squeezenet1_1", "googlenet", "timm/resnet10t", "timm/tf_mobilenetv3_small_075"),
    *("timm/tf_efficientnet_lite0", "timm/regnety_002"),
]


@pytest.mark.parametrize("name", FAMILIES)
def test_whole_families_stay_in_the_engine(name):
    options = {"transform_input": True, "init_weights": False} if name == "googlenet" else {}
    model = timm.create_model(name[5:]) if "/" in name else torchvision.models.get_model(name, **options)
    x = images(4, side=64)
    torch.optim.swa_utils.update_bn([x], model)
    engine = compile_for(tabconv_pl.backend(), model.eval(), x)
    assert engine.in_pytorch == {}
    assert error(engine(x), model(x)) < 0.01


def test_more_readers_than_one_step_can_encode_for():
    model = Net(lambda n, x: [layer(x) for layer in n.heads], heads=nn.ModuleList(conv() for _ in range(6)))
    assert compiled(model, images(6, 8))[0].in_pytorch == {}


def _change_a_part(n, x):
    y = n.a(x)
    y[:, :2] += 1
    return y


PARTLY = {
    "sin": lambda n, x: n.b(n.a(x).sin_()).view(-1, 64),
    "cat with a constant": lambda n, x: torch.cat([n.a(x), torch.ones(x.shape)], 2).relu(),
    "across images": lambda n, x: n.a(x).mean(0, keepdim=True),
    "broadcasts": lambda n, x: n.b(n.a(x) + torch.arange(8.0)),
    "indices": lambda n, x: functional.adaptive_max_pool2d(n.a(x), 2, return_indices=True),
    "shares memory": _change_a_part,
    "cannot trace": lambda n, x: n.a(x) if x.sum() > 0 else n.a(-x),
    "depends on the input's values": lambda n, x: n.a(x) * x.flatten().tolist()[0],
    "code that depends": lambda n, x: (y := n.a(x))[y > 0].mean().expand(len(x), 2),
}


@pytest.mark.parametrize("reason", PARTLY)
def test_what_the_engine_lacks_runs_in_pytorch_and_is_named(reason):
    with pytest.warns(UserWarning, match=reason):
        engine, tables = compiled(net(PARTLY[reason]), images(6, 8))
    assert_same(engine, tables, -images(5, 8, seed=1))


def test_a_layer_that_the_engine_lacks():
    (lack,) = compiled(nn.Sequential(conv(), nn.ReLU()), images(6, 8), fine(encoder="tree"))[0].in_pytorch.values()
    assert "cannot be fused" in lack


def test_the_parts_of_a_network_that_cannot_be_captured_are_compiled():
    def keeping(n, x):
        n.kept = n.b(n.a(x))
        return x

    def outer(n, x):
        y = n.body(x if x.sum() > 0 else -x)
        return n.in_place(y) + y + n.keeping(x) + n.keeping.kept

    parts = {"body": nn.Sequential(conv(), nn.Mish(), conv()), "in_place": nn.Sequential(nn.ReLU(True), conv(), conv())}
    model = Net(outer, **parts, keeping=net(keeping))
    engine = as_it_is(model, images(2, 8))
    assert list(engine.in_pytorch) == ["the code around the compiled submodules", "body.1"]
    assert_same(copy.deepcopy(engine), model, images(3, 8, seed=1))


def test_a_network_that_remembers_its_last_call_goes_on_doing_so():
    def remembering(n, x):
        before, n.last = getattr(n, "last", 0), n.a(x)
        return n.last - before

    engine = compile_for(tabconv_pl.backend(), net(remembering), images(2, 8))
    assert engine(images(2, 8, seed=1)).any()
    assert not engine(images(2, 8, seed=1)).any()


def test_values_that_are_read_unseen_are_found_out():
    def unseen(n, x):
        return n.a(x) * torch.empty(0).set_(x.untyped_storage()).tolist()[0]

    assert "all that the output depends on" in as_it_is(net(unseen), images(6, 8)).in_pytorch["the whole network"]


def test_hooks_go_on_being_called():
    model, seen = nn.Sequential(conv(), nn.ReLU(), conv()), []
    model[1].register_forward_hook(lambda module, args, output: seen.append(len(output)))
    engine = as_it_is(model, images(2, 8))
    seen.clear()
    engine(images(2, 8))
    assert (seen, list(engine.in_pytorch)) == ([2], ["1"])


def test_an_attribute_that_the_network_reads_cannot_be_set_in_vain():
    model = net(lambda n, x: n.a(x) * n.gain)
    model.gain = 1
    engine = as_it_is(model, images(2, 8))
    for name, value in {"gain": 2, "a": conv()}.items():
        with pytest.raises(TabConvError, match="compile again"):
            setattr(engine, name, value)
    engine.note = "mine"
    assert (engine.gain, engine.note) == (1, "mine")


def test_several_inputs():
    compiled(TwoInputs(), (images(6, 8), images(6, 8, seed=1)))


def test_each_call_takes_the_branches_of_its_own_arguments():
    class Branching(nn.Module):
        def __init__(self):
            super().__init__()
            self.a = conv()

        def forward(self, x, extra=None, gain=1):
            y = self.a(x if extra is None else x + extra) * gain
            return y.relu() if len(x) > 4 or x.shape[2] > 8 else y

    model, x = Branching(), images(2, 8)
    engine = as_it_is(model, x)
    for inputs in ((x, -2 * x), {"x": x, "gain": 3}, {"x": x, "gain": 4}, images(5, 8), images(2, 8, 9)):
        assert_same(engine, model, inputs)


def test_an_input_that_the_network_refuses_is_named():
    with pytest.raises(TabConvError, match=r"float32 \[2, 5, 8, 8\]"):
        as_it_is(Residual(), images(2))(images(2, 5))


def test_threads_copies_and_forks():
    engine, _ = compiled(Residual(), images(32), "tables")
    inputs = [images(100 + seed, seed=seed) for seed in range(12)]
    with torch_threads(3):
        expected = [engine(x) for x in inputs]
        with ThreadPoolExecutor(4, initializer=torch.set_num_threads, initargs=(3,)) as pool:
            assert all(map(torch.equal, pool.map(engine, inputs), expected))
        assert torch.equal(copy.deepcopy(engine)(inputs[0]), expected[0])
        assert holds_after_a_fork(
            lambda: all((engine(inputs[0][:n]).numpy() == expected[0].numpy()[:n]).all() for n in (100, 99))
        )


@pytest.mark.parametrize("between", [nn.ReLU(), nn.Tanh()], ids=["whole", "partly in PyTorch"])
def test_a_forked_child_takes_a_new_image_size(between):
    engine, tables = compiled(nn.Sequential(conv(64, 64), between, conv(64, 64)), images(2, 64))
    x = images(2, 64, 40)  # so large that PyTorch would use its threads, which the child does not have
    with torch_threads(2):
        expected = tabconv_pl.compile(tables, x)(x).numpy()
        assert x.clone().tanh().any()
        assert holds_after_a_fork(lambda: (engine(x).numpy() == expected).all())


@pytest.mark.parametrize("action", [tabconv_pl.compile, tabularize], ids=["compile", "tabularize"])
def test_capturing_leaves_other_threads_alone(action):
    engine, tables = compiled(Residual(), images(8))
    dense, x, results = Residual().eval(), images(2), []

    def serve(n, y):  # another thread runs both networks in the middle of every trace
        with ThreadPoolExecutor(1) as pool:
            results.append(pool.submit(lambda: (engine(x), dense(x))))
        return n.a(y)

    model = Net(serve, a=conv())
    action(tabularize(model, images(8, 8)) if action is tabconv_pl.compile else model, images(8, 8))
    assert results
    for served in results:
        torch.testing.assert_close(served.result(), (tables(x), dense(x)), rtol=1e-4, atol=1e-4)


def test_a_dense_model_is_refused():
    with pytest.raises(TabConvError, match="no table model"):
        tabconv_pl.compile(Residual(), images(1))


def test_the_benchmark_gives_accuracy_beside_every_time(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(trainer, "Timing", lambda *args: Timing(*args, turns=1, turn_seconds=0, pause_seconds=0))
    common = ["--config=demo", "--trainer.logger=false", f"--out={tmp_path}"]
    main(["fit", *common, "--trainer.max_epochs=3", "--tabconv.m=0", "--retrain.epochs=0"])
    files = [f"--weights={tmp_path}/checkpoints/last.ckpt", f"--tables={tmp_path}/model.safetensors"]
    main(["benchmark", *common, *files, "--batch_sizes=[1,500]", f"--beside.again={tmp_path}/model.safetensors"])
    result, report = (json.loads((tmp_path / name).read_text()) for name in ("benchmark.json", "report.json"))
    assert [each["batch"] for each in result["rounds"]] == [1, 500]
    accuracy = result["rounds"][0]["accuracy"]
    assert accuracy["OpenVINO int8"] == pytest.approx(report["baseline_accuracy"], abs=0.03)
    assert accuracy["TabConv"] == accuracy["TabConv, again"] == report["accuracy"]
    assert accuracy.get("TabConv, AVX2") == (report["accuracy"] if result["backend"] in ("amx", "avx512") else None)
    assert accuracy["PyTorch eager"] == accuracy["ONNX Runtime float32"] == report["baseline_accuracy"]
    assert accuracy["ONNX Runtime int8"] == pytest.approx(report["baseline_accuracy"], abs=0.03)
    assert "Of peak" in capsys.readouterr().out
    gc.collect()
    seen = []
    before = signal.signal(signal.SIGINT, lambda number, _: seen.append(number))
    signal.raise_signal(signal.SIGINT)  # what the peers have left behind must not turn this into a crash
    signal.signal(signal.SIGINT, before)
    assert seen == [signal.SIGINT]


@pytest.mark.parametrize("captured", [True, False])
@pytest.mark.parametrize(
    ("spoil", "remedy"),
    [
        (torch.Tensor.numpy, "torch.from_numpy"),
        (lambda x: x.abs().byte(), "compiled for floats, and got torch.uint8"),
        (lambda x: x[:, :5], r"\[4, 5, 8, 8\]"),
        (lambda x: x[0, 0], r"\[8, 8\]"),
        (lambda x: x[..., :7], r"512 input channels got the shape \[4, 448\]"),
    ],
)
def test_an_input_of_the_wrong_kind_is_named(spoil, remedy, captured):
    engine, _ = compiled(net(lambda n, x: n.fc(n.a(x if captured or x.sum() > 0 else -x).flatten(1))), images(4, 8))
    with pytest.raises(TabConvError, match=remedy):
        engine(spoil(images(4, 8)))


@pytest.mark.parametrize("config", ["tables", "fastest", ALL_TABLES])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_an_image_with_nan_gives_nan_and_spoils_no_other(config, value):
    engine, tables = compiled(Residual(), images(16), config)
    x = images(3)
    expected = tables(x)
    x[1, 2, 3, 4] = value
    for network in (tables, engine):
        assert not network(x)[1].isfinite().any()
        torch.testing.assert_close(network(x)[::2], expected[::2], rtol=1e-4, atol=1e-4)


def test_an_optional_argument_that_only_switches_the_output():
    class Switching(nn.Sequential):
        def forward(self, x, raw=None):
            return self[0](x).softmax(1) if raw is None else self[0](x)

    tables, x = tabularize(Switching(conv()), images(8, 8), ALL_TABLES), images(2, 8)
    for example, call in (((x, True), x), (x, (x, True))):
        assert_same(tabconv_pl.compile(tables, example), tables, call)


def test_an_example_of_zeros_hides_nothing():
    model = net(lambda n, x: n.a(x) * torch.empty(0).set_(x.untyped_storage()).tolist()[0])
    assert_same(as_it_is(model, torch.zeros(2, 8, 8, 8)), model, images(2, 8))
