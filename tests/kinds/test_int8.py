"""Int8 layers: their arithmetic on every back end, their rounding, and the preset `fastest`."""

from dataclasses import replace

import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from layer_cases import convolutions
from lightning_modules import Theirs, loader, trainer_with
from networks import Residual, conv, error, images, int8_layers, tables_and_student
from safetensors.torch import load_file
from torch import nn

import tabconv_pl
from tabconv_pl import TabConvConfig, TabConvError, evaluate, export_onnx, load, save, tabularize
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.callbacks import Retraining, TabConv
from tabconv_pl.engine import compile_for
from tabconv_pl.fit.rounding import ordered_by_zeros
from tabconv_pl.kinds import Int8Layer
from tabconv_pl.kinds.int8 import MOST_INPUTS
from tabconv_pl.layers import Window
from tabconv_pl.plan.planners import make_plan
from tabconv_pl.retrain.layer import FrozenLayer
from tabconv_pl.retrain.network import freeze
from tabconv_pl.retrain.student import learning_layers
from tabconv_pl.runtime import Session, available_backends
from tabconv_pl.support.machine import torch_threads

ALL_INT8 = TabConvConfig(layers={"*": "int8"})
# The input's bits, its zero point and its largest level, and the largest weight: one of each for every kernel.
RANGES = st.sampled_from(
    [(7, 0, 3, 128), (7, 0, 127, 128), (7, 40, 127, 64), (7, 40, 127, 128), (8, 0, 255, 128), (8, 200, 255, 128)]
)


def layer_of(matrix, window=Window(), zero=0, order=None, bits=7, density=0, groups=1):  # noqa: B008
    channels, outputs = groups * matrix.shape[1], matrix.shape[2]
    inputs = {"input_scales": torch.ones(channels), "zeros": torch.full((channels,), zero, dtype=torch.uint8)}
    inputs["order"] = (torch.arange(channels) if order is None else order).int()
    after = {"scale": torch.ones(outputs), "bias": torch.zeros(outputs)}
    return Int8Layer(window, bits, density, matrix=matrix.to(torch.int8), **inputs, **after).eval()


def test_by_hand(backend):
    matrix = torch.tensor([[[1, -2], [3, 4], [5, 0]]])
    x = torch.tensor([[0.4, 1.5, 300], [-7, 0, 2.49]])
    assert layer_of(matrix)(x).tolist() == [[2 * 3 + 127 * 5, 2 * 4], [2 * 5, 0]]
    assert layer_of(matrix, zero=5)(x).tolist() == [[2 * 3 + 122 * 5, 2 * 4], [-5 + 10, 10]]
    assert layer_of(matrix, zero=5, bits=8)(x).tolist() == [[2 * 3 + 250 * 5, 2 * 4], [-5 + 10, 10]]


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(convolutions(), st.integers(1, 200), st.integers(1, 200), RANGES)
def test_whole_numbers_give_a_dense_layers_sums_exactly(backend, case, channels, outputs, ranges):
    (shape, size), (bits, zero, largest, top) = case, ranges
    geometry = (shape.kernel_size, shape.stride, shape.padding, shape.dilation, 1, False, shape.padding_mode)
    dense = type(shape)(channels, outputs, *geometry).double()
    dense.weight.data.random_(-top, top)
    order = torch.cat([part[torch.randperm(len(part))] for part in torch.arange(channels).split(16)])
    layer = layer_of(dense.weight.detach().flatten(2).permute(2, 1, 0), Window.of(dense), zero, order, bits)
    x = (torch.randint(largest + 1, (3, channels, *size)) - zero) * (torch.rand(3, channels, *size) < 0.6)
    assert torch.equal(layer(x.float()), dense(x.double()).float())


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(convolutions(), st.integers(2, 70), st.sampled_from([(1, 1), (1, 3), (4, 4), (5, 2), (9, 24)]), RANGES)
def test_groups_and_single_channels_give_exact_sums_too(backend, case, groups, each, ranges):
    (shape, size), (bits, zero, largest, top) = case, ranges
    geometry = (shape.kernel_size, shape.stride, shape.padding, shape.dilation, groups, False, shape.padding_mode)
    dense = type(shape)(groups * each[0], groups * each[1], *geometry).double()
    dense.weight.data.random_(-top, top)
    layer = layer_of(dense.weight.detach().flatten(2).permute(2, 1, 0), Window.of(dense), zero, None, bits, 1, groups)
    x = torch.randint(largest + 1, (3, dense.in_channels, *size)) - zero
    assert torch.equal(layer(x.float()), dense(x.double()).float())


def dot_product_backends():
    names = set(available_backends())
    return sorted(names & {"avx_vnni", "neon_dot"} | ({"avx512"} if "avx512_no_vnni" in names else set()))


def run_in_engine(name, model, x):
    """The result, and the operations of its steps."""
    engine = compile_for(name, model, x)
    return engine(x), [step.operation for step in engine.profile(x)]


WITHOUT_AMX = next(name for name in available_backends() if name != "amx")  # which beats skipping zeros
WITH_WORD_PRODUCTS = [name for name in available_backends() if name.startswith(("avx", "generic"))]


@pytest.mark.parametrize("name", WITH_WORD_PRODUCTS)
@pytest.mark.parametrize(
    ("zero", "mode", "padding", "size"),
    [(0, "zeros", 1, (32, 32)), (200, "zeros", (0, 2), (33, 37)), (255, "reflect", 1, (47, 22))],
)
def test_wide_winograd_is_exact_for_all_eight_bits(name, zero, mode, padding, size):
    dense = nn.Conv2d(69, 90, 3, 1, padding, bias=False, padding_mode=mode).double()
    signs = torch.tensor([[1, -1, 1], [-1, 1, -1], [1, -1, 1]])  # these and the next give the largest factors
    dense.weight.data.random_(-128, 128)[:2] = torch.stack([127 * signs, -128 * signs.abs()])[:, None]
    layer = layer_of(dense.weight.detach().flatten(2).permute(2, 1, 0), Window.of(dense), zero, bits=8, density=1)
    x = (torch.randint(-200, 456, (3, 69, *size)).clamp(0, 255) - zero).float()
    result, operations = run_in_engine(name, layer, x)
    assert torch.equal(result, dense(x.double()).float())
    assert operations[-1] == "wide_winograd_int8"


@pytest.mark.parametrize("name", WITH_WORD_PRODUCTS)
@pytest.mark.parametrize(("channels", "kernel"), [(113, "wide_winograd_int8"), (115, "dense_int8")])
def test_wide_winograd_is_taken_only_if_every_sum_fits(name, channels, kernel):
    layer = layer_of(torch.full((9, channels, 64), -128), Window.of(nn.Conv2d(1, 1, 3)), bits=8, density=1)
    result, operations = run_in_engine(name, layer, torch.full((1, channels, 34, 34), 255.0))
    assert (result.unique().tolist(), operations[-1]) == ([-9 * channels * 128 * 255], kernel)


class Joined(nn.Module):
    """As in a U-Net: one value is pooled and is joined to what comes back up."""

    def __init__(self, keeps):
        super().__init__()
        self.first, self.middle, self.last, self.keeps = conv(3, 21), conv(21, 70), conv(80, 5), keeps

    def forward(self, x):
        skip = self.first(x)
        up = nn.functional.interpolate(self.middle(nn.functional.max_pool2d(skip, 3, 2, 1)).relu(), scale_factor=2)
        joined = torch.cat([up, skip[:, 7:17]], 1)
        out = self.last(nn.functional.pad(joined, (1, 2), value=0.3))
        return (out, joined) if self.keeps else (out,)


@pytest.mark.parametrize(("keeps", "as_floats"), [(False, []), (True, ["copy", "concatenate", "concatenate", "copy"])])
def test_pools_and_concatenations_move_levels_unless_their_floats_are_needed(keeps, as_floats):
    tables, x = tabularize(Joined(keeps), images(32, side=18), ALL_INT8), images(5, side=18, seed=1)
    result, operations = run_in_engine(tabconv_pl.backend(), tables, x)
    assert all(map(torch.equal, result, tables(x)))
    moves = [name for name in operations[2:] if not name.endswith("int8")]
    assert [name for name in moves if name != "move_levels"] == as_floats
    assert moves[0] == "move_levels"


def test_a_pool_keeps_its_floats_where_rounding_would_reverse_their_order():
    first = layer_of(torch.randint(-9, 9, (1, 16, 16)), Window.of(nn.Conv2d(1, 1, 1)), zero=9)
    last = layer_of(torch.ones(1, 16, 2), first.window, zero=60)
    first.scale[0] = last.input_scales[3] = -1
    model, x = nn.Sequential(first, nn.MaxPool2d(2), last), torch.randn(2, 16, 8, 8)
    result, operations = run_in_engine(tabconv_pl.backend(), model, x)
    assert torch.equal(result, model(x))
    assert "max_pool" in operations


@pytest.mark.parametrize("name", dot_product_backends())
@pytest.mark.parametrize(("zero", "mode", "width"), [(0, "zeros", 31), (50, "zeros", 14), (127, "reflect", 15)])
@pytest.mark.parametrize(("top", "kernel"), [(42, "winograd_int8"), (43, "dense_int8")])
def test_winograd_is_exact_and_is_taken_only_if_three_weights_fit_in_a_byte(name, zero, mode, width, top, kernel):
    dense = nn.Conv2d(70, 90, (5, 3), (2, 1), (2, 1), bias=False, padding_mode=mode).double()
    dense.weight.data.random_(-42, 43)[:2, 0, 0] = torch.tensor([[top], [-top]])
    layer = layer_of(dense.weight.detach().flatten(2).permute(2, 1, 0), Window.of(dense), zero, density=1)
    x = (torch.randint(-40, 168, (3, 70, 30, width)).clamp(0, 127) - zero).float()
    engine = compile_for(name, layer, x)
    assert torch.equal(engine(x), dense(x.double()).float())
    assert engine.profile(x)[-1].operation == kernel


@pytest.mark.parametrize("before", [nn.ReLU, nn.Identity])
def test_a_narrow_plan_keeps_the_sums_that_winograd_needs_within_a_byte(before):
    model = nn.Sequential(before(), conv(8, 8))
    model[1].weight.data.fill_(1).add_(torch.randn_like(model[1].weight) / 50)  # three weights are thrice the largest
    rows = tabularize(model, images(64, 8), ALL_INT8)[1].matrix.int().unflatten(0, (3, 3))
    assert 120 <= rows.sum(1).max() <= 127


@pytest.mark.parametrize("groups", [2, 16])
def test_grouped_layers_are_rounded_and_stored(groups, tmp_path):
    model = nn.Sequential(conv(16, 16, groups=groups))
    sizes = torch.logspace(-0.5, 0.5, 16)[:, None, None]
    x, unseen = (images(64, 16, seed=seed) * sizes for seed in (0, 1))
    save(tabularize(model, x, ALL_INT8), tmp_path / "model.safetensors")
    (layer,) = load(tmp_path / "model.safetensors", model)
    assert layer.matrix.shape == (9, 16 // groups, 16)
    assert error(layer(unseen), model(unseen)) < 0.04
    assert error(layer.dense_weight(), model[0].weight) < 0.04


@pytest.mark.parametrize("count", [2, 5, 19])
def test_threads_that_take_whole_pictures_give_one_threads_answers(count):
    model, x = nn.Sequential(conv(8, 70), nn.PReLU(70), conv(70, 70, groups=70), conv(70, 9)), images(count, 8, 20)
    model[1].weight.data.normal_()
    engine = tabconv_pl.compile(tables := tabularize(model, x, ALL_INT8), x)
    with torch_threads(1):
        expected = tables(x)
    with torch_threads(2):
        assert torch.equal(engine(x), expected)


@pytest.mark.parametrize("weight", [127, -128, 64, -64])
@pytest.mark.parametrize(("bits", "zero"), [(7, 0), (7, 1), (8, 0), (8, 255)])
def test_the_largest_sums_neither_overflow_nor_saturate(backend, weight, bits, zero):
    layer = layer_of(torch.full((1, 4096, 130), weight), zero=zero, bits=bits)
    for value, level in ((1e9, 2**bits - 1), (-1e9, 0)):
        assert layer(torch.full((9, 4096), value)).unique().tolist() == [4096 * weight * (level - zero)]


@pytest.mark.parametrize(
    ("bits", "zero", "kernel"), [(7, 0, "sparse_int8"), (7, 3, "dense_int8"), (8, 0, "dense_int8")]
)
def test_only_narrow_levels_without_a_sign_skip_their_zeros(bits, zero, kernel):
    layer = layer_of(torch.full((9, 64, 64), 99), Window.of(conv(64, 64)), zero, bits=bits, density=0.1)
    assert compile_for(WITHOUT_AMX, layer, x := images(1, 64)).profile(x)[-1].operation == kernel


@pytest.mark.parametrize(("sign", "last_step"), [(1, "pooled_int8"), (-1, "max_pool")])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_stem_is_fused_with_its_pool_if_that_changes_nothing(sign, last_step, threads):
    stem = layer_of(torch.randint(-64, 65, (49, 3, 70)), Window.of(nn.Conv2d(3, 70, 7, 2, 3)), zero=60)
    stem.scale[5] = sign
    model, x = nn.Sequential(stem, nn.ReLU(), nn.MaxPool2d(3, 2, 1)), 30 * torch.randn(5, 3, 90, 130)
    with torch_threads(threads):
        engine = compile_for(tabconv_pl.backend(), model, x)
        assert torch.equal(engine(x), model[1:](stem.in_pytorch(x)))
    assert engine.profile(x)[-1].operation == last_step


@pytest.mark.parametrize(("bits", "most"), MOST_INPUTS.items())
def test_the_widest_layer_that_a_plan_allows_fits_in_32_bits_and_a_wider_one_is_refused(bits, most):
    widest = layer_of(torch.full((1, most, 1), -128), bits=bits)
    assert widest(torch.full((1, most), 1e9)).item() == -128 * (2**bits - 1) * most
    with pytest.raises(ValueError, match="overflow 32 bits"):
        layer_of(torch.ones(1, most + 2048, 1), bits=bits)(torch.ones(1, most + 2048))


@pytest.mark.parametrize("before", [nn.ReLU, nn.Identity])
def test_the_target_decides_the_ranges_and_the_result_runs_on_every_back_end(before, monkeypatch, tmp_path):
    model, x = nn.Sequential(before(), nn.Conv1d(64, 64, 5)), torch.randn(64, 64, 40)
    narrow, full = (tabularize(model, x, replace(ALL_INT8, target=target)) for target in ("avx2", "avx512_vnni"))
    assert (narrow[1].input_bits, full[1].input_bits, int(full[1].matrix.abs().max())) == (7, 8, 127)
    assert before is nn.ReLU or narrow[1].matrix.abs().max() == 64
    assert error(full(x), model(x)) < 0.7 * error(narrow(x), model(x))
    save(full, tmp_path / "full.safetensors")
    tabconv_pl.compile(load(tmp_path / "full.safetensors", model), x).save(tmp_path / "full.tabconv")
    for name in available_backends()[:-1]:
        monkeypatch.setenv("TABCONV_BACKEND", name)
        assert torch.equal(
            torch.from_numpy(Session(tmp_path / "full.tabconv")(x.numpy())), full[1].in_pytorch(full[0](x))
        )


def test_a_plan_does_not_depend_on_the_processor_that_makes_it(monkeypatch):
    calibration, plans = calibrate(Residual(), images(64), config := TabConvConfig.preset("fastest")), []
    for name in available_backends():
        monkeypatch.setenv("TABCONV_BACKEND", name)
        plans.append(make_plan(calibration, config))
    assert plans[1:] == plans[:-1]
    assert plans[0] != make_plan(calibration, replace(config, target="avx512_vnni"))


def test_a_layer_that_has_no_int8_form_stays_exact_and_says_so():
    model, x = nn.Sequential(nn.Flatten(), nn.Linear(8 * 130 * 130, 2)), images(2, 8, 130)
    report = evaluate(model, tabularize(model, x, ALL_INT8), x)
    assert [(layer.form, layer.note) for layer in report.layers] == [("exact", "too wide for int8")]


@pytest.mark.parametrize("before", [nn.ReLU, nn.Identity])
def test_rounding_stays_close_to_the_dense_layer(before):
    model = nn.Sequential(before(), conv(64, 64))
    model[1].weight.data[0] = 0  # a dead output
    sizes = torch.logspace(-2, 2, 64)[:, None, None] * (torch.arange(64) > 0)[:, None, None]  # and a dead input
    model[1].weight.data /= sizes.clamp(min=0.01)
    x, unseen = (images(64, 64, seed=seed) * sizes for seed in (0, 1))
    assert error(tabularize(model, x, ALL_INT8)(unseen), model(unseen)) < 0.04


def test_channels_that_are_zero_together_are_paired():
    model = nn.Sequential(nn.ReLU(), nn.Linear(16, 8))
    x = (torch.rand(4096, 16) + 1) * (torch.rand(4096, 8) < 0.5).repeat(1, 2)
    (layer,) = evaluate(model, tabularize(model, x, ALL_INT8), x).layers
    assert layer.density == pytest.approx(0.5, abs=0.02)  # neighbours would give 0.75
    assert layer.operations == pytest.approx(4 * 16 + 8 * (16 + 1), rel=0.03)


def test_pairs_that_are_zero_together_are_neighbours():
    is_zero = (torch.rand(4096, 4) < 0.5).repeat(1, 4)
    assert (ordered_by_zeros(is_zero) % 4).view(4, 4).diff().count_nonzero() == 0


def test_fastest_keeps_close_and_says_how_little_is_in_tables():
    model, x = Residual().eval(), images(seed=1)
    tables = tabularize(model, images(), "fastest")
    report = evaluate(model, tables, x)
    assert error(tables(x), model(x)) < 0.1
    assert (report.table_share, {layer.form for layer in report.layers}) == (0, {"int8"})


def test_fastest_takes_a_table_where_it_is_quicker_and_harmless():
    class Faint(nn.Module):
        def __init__(self):
            super().__init__()
            self.ends = nn.ModuleList([nn.Conv2d(3, 64, 1), nn.Conv2d(64, 4, 1)])
            self.loud, self.faint = (nn.Conv2d(64, 64, 3, 1, 2, 2) for _ in range(2))  # Winograd would beat any table

        def forward(self, x):
            x = self.ends[0](x)
            return self.ends[1](self.loud(x) + self.faint(x) / 1e4).amax((2, 3)) * 30

    model, x = Faint(), images(16, side=32)
    report = evaluate(model, tabularize(model, x, "fastest"), x)
    assert [layer.form for layer in report.layers] == ["int8", "int8", "table", "int8"]
    assert report.table_share == pytest.approx(0.5, abs=0.01)


def test_the_ends_and_masked_layers_can_be_int8_and_exact_stays_exact():
    config = TabConvConfig(int8=True, k=16, m=1, exact_if_cheaper=False, layers={"conv1": "exact"})
    tables = tabularize(Residual(), images(), config)
    assert list(int8_layers(tables)) == ["stem.0", "conv2", "down.0", "fc"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"tune_for_batch": 1, "k": 16}, "Leave out s, v, k"), ({"layers": {"a": {"exact": True, "int8": True}}}, "both")],
)
def test_contradictory_settings_are_named(settings, cause):
    with pytest.raises(TabConvError, match=cause):
        TabConvConfig(**settings)


def test_int8_layers_are_saved_loaded_and_exported(tmp_path):
    tables, x = tabularize(Residual(), images(), TabConvConfig(int8=True, layers={"conv2": "int8"})), images(9, seed=1)
    save(tables, tmp_path / "model.safetensors")
    assert load_file(tmp_path / "model.safetensors")["conv2.matrix"].dtype == torch.int8
    assert torch.equal(load(tmp_path / "model.safetensors", Residual())(x), tables(x))
    export_onnx(tables, x, tmp_path / "model.onnx")
    (exported,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": x.numpy()})
    assert error(torch.from_numpy(exported), tables(x)) < 0.01


@pytest.mark.parametrize(("name", "value"), [("zeros", 128), ("order", 17)])
def test_tensors_that_the_kernels_cannot_take_are_refused(name, value):
    tensors = dict(layer_of(torch.ones(1, 20, 2), zero=3).named_buffers())
    tensors[name].view(-1)[0] = value
    with pytest.raises(ValueError, match="do not fit"):
        Int8Layer(Window(), 7, 0, **tensors)


def test_gradients_pass_through_as_through_the_dense_layer():
    model, x = nn.Sequential(conv()), images(64, 8).requires_grad_()
    layer = FrozenLayer(tabularize(model, x.detach(), ALL_INT8)[0])
    ours, theirs = (torch.autograd.grad(each(x).square().sum(), x)[0] for each in (layer, model))
    assert error(ours, theirs) < 0.05


def test_tables_between_int8_layers_can_learn():
    config, x = TabConvConfig(v=8, k=2, int8=True), images(16, seed=1)
    tables, student = tables_and_student(Residual(), images(), config)
    student(x).square().mean().backward()
    assert [bool(layer.weight.grad.any()) for layer in learning_layers(student)] == [True] * 3
    assert list(int8_layers(freeze(student))) == ["stem.0", "fc"]
    torch.testing.assert_close(freeze(student)(x), tables(x), rtol=0, atol=1e-4)


def test_tables_between_int8_layers_retrain():
    """Without the refit they have something to learn. After it, a single prototype beside the zero would have none."""
    module, config = Theirs(), TabConvConfig(v=4, k=4, refit=False, int8=True)
    callback = TabConv(config, "body", retraining=Retraining(epochs=2, learning_rate=2e-2))
    trainer_with(callback).fit(module, loader(1024), loader(256, seed=1))
    _, before, after = callback.report.stages
    assert callback.report.config["retrained_epochs"] > 0
    assert after.accuracy > before.accuracy + 0.05
    assert list(int8_layers(module.body)) == ["stem.0", "fc"]


def test_retraining_without_a_table_is_left_out_with_a_warning(caplog):
    config = TabConvConfig(layers={"*": "int8"})
    trainer_with(TabConv(config, retraining=Retraining(epochs=1))).fit(Theirs(), loader(64), loader(64, seed=1))
    assert "Retraining is left out" in caplog.text


@pytest.mark.parametrize("name", [name for name in ("amx", "generic") if name in available_backends()])
@pytest.mark.parametrize(
    ("channels", "kernel", "stride", "size"),
    [(3, 7, 2, (61, 45)), (70, 3, 2, (29, 30)), (40, 1, 1, (13, 11)), (129, 1, 2, (21, 14)), (64, 5, 1, (5, 7))],
)
def test_layers_large_enough_for_patches_are_exact(name, channels, kernel, stride, size):
    dense = nn.Conv2d(channels, 90, kernel, stride, kernel // 2, bias=False).double()
    dense.weight.data.random_(-128, 128)
    layer = layer_of(dense.weight.detach().flatten(2).permute(2, 1, 0), Window.of(dense), 200, bits=8, density=1)
    x = (torch.randint(256, (3, channels, *size)) - 200).float()
    assert torch.equal(run_in_engine(name, layer, x)[0], dense(x.double()).float())
