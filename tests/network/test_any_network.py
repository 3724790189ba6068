"""Networks that break a careless converter. Each must come out right, or stay exact and say why."""

import pytest
import torch
from networks import Net, Residual, TwoInputs, conv, error, fine, images, norm, table_layers
from torch import nn
from torch.nn import functional

from tabconv_pl import TabConvConfig, evaluate, load, save, tabularize
from tabconv_pl.network.record import record_of
from tabconv_pl.support.batches import run, tensors_in


class NormAndActivation(nn.BatchNorm2d):
    def forward(self, x):
        return super().forward(x).tanh()


class Doubling(nn.Conv2d):
    def forward(self, x):
        return 2 * super().forward(x)


def hooked():
    layer = conv()
    layer.register_forward_hook(lambda module, args, output: -output)
    return layer


def converted(model, tmp_path, x=None):
    """The table model, checked against the original and against its own saved copy."""
    x = images(64, 8) if x is None else x
    tables = tabularize(model, [(x, None)], fine())
    save(tables, tmp_path / "model.safetensors")
    loaded = load(tmp_path / "model.safetensors", model)
    with torch.no_grad():
        outputs = [tensors_in(run(network, x)) for network in (tables, loaded, model.eval())]
    for ours, again, theirs in zip(*outputs, strict=True):
        assert error(ours, theirs) < 0.06
        assert torch.equal(ours, again)
    return tables


def pair(function, b=None):
    return Net(function, a=conv(), b=b or norm())


FOLDS = {
    "plain": (lambda: pair(lambda n, x: n.b(n.a(x))), {"a": "b"}),
    "no affine": (lambda: pair(lambda n, x: n.b(n.a(x)), norm(affine=False)), {"a": "b"}),
    "grouped": (lambda: nn.Sequential(conv(groups=4), norm()), {"0": "1"}),
    "no statistics": (lambda: pair(lambda n, x: n.b(n.a(x)), norm(track_running_stats=False)), {}),
    "subclass": (lambda: pair(lambda n, x: n.b(n.a(x)), norm(kind=NormAndActivation)), {}),
    "second reader": (lambda: pair(lambda n, x: n.b(y := n.a(x)) + y), {}),
    "also returned": (lambda: pair(lambda n, x: {"norm": n.b(y := n.a(x)), "raw": y}), {}),
    "convolution twice": (lambda: pair(lambda n, x: n.a(n.b(n.a(x)))), {}),
    "norm twice": (lambda: pair(lambda n, x: n.b(n.a(n.b(x)))), {}),
    "attribute read": (lambda: pair(lambda n, x: n.b(n.a(x)) * n.b.num_features), {}),
    "linear": (lambda: nn.Sequential(nn.Flatten(), nn.Linear(512, 8), norm(kind=nn.BatchNorm1d)), {"1": "2"}),
    "linear on another axis": (lambda: nn.Sequential(nn.Linear(8, 8), norm()), {}),
    "untraceable": (
        lambda: Net(
            lambda n, x: n.a(x) if x.abs().sum() > 0 else x, a=nn.Sequential(conv(), norm(), nn.ReLU(), conv())
        ),
        {"a.0": "a.1"},
    ),
}


@pytest.mark.parametrize("case", FOLDS)
def test_a_batch_norm_folds_only_where_that_is_right(case, tmp_path):
    make, folds = FOLDS[case]
    assert record_of(converted(make(), tmp_path)).folds == folds


EXACT = {
    "attributes are read elsewhere": lambda: pair(lambda n, x: n.b(n.a(x)) / n.a.out_channels, conv()),
    "transposed convolution": lambda: Net(lambda n, x: n.a(n.b(x)), a=nn.ConvTranspose2d(8, 8, 2, 2), b=conv()),
    "called more than once": lambda: pair(lambda n, x: n.a(n.b(n.a(x))), conv()),
    "never runs": lambda: pair(lambda n, x: n.a(x) if n.training else n.b(x), conv()),
    "weights are read elsewhere": lambda: pair(
        lambda n, x: n.b(n.a(x)) + functional.conv2d(x, n.a.weight, padding=1), conv()
    ),
    "own forward": lambda: Net(lambda n, x: n.a(n.b(x)), a=Doubling(8, 8, 1), b=conv()),
    "hooks": lambda: Net(lambda n, x: n.a(n.b(x)), a=hooked(), b=conv()),
}


@pytest.mark.parametrize("reason", EXACT)
def test_a_layer_that_stays_exact_says_why(reason, tmp_path):
    model = EXACT[reason]()
    layers = {layer.name: layer for layer in evaluate(model, converted(model, tmp_path), images(4, 8)).layers}
    assert layers["a"].exact
    assert reason in layers["a"].note
    assert not layers["b"].exact


def test_a_layer_stays_exact_where_tables_cost_more():
    model = nn.Sequential(conv(3), nn.Conv2d(8, 8, 1), conv(), conv())
    assert record_of(tabularize(model, images(), TabConvConfig(encoder="kmeans"))).notes == {
        "0": "first layer",
        "1": "tables would cost more",
        "3": "last layer",
    }


@pytest.mark.parametrize("groups", [2, 8])
@pytest.mark.parametrize("layout", ["pixel", "im2col"])
def test_grouped_convolutions_convert(groups, layout):
    model, x = nn.Sequential(conv(8, 16, groups=groups, dilation=2)), images(64, 8)
    tables = tabularize(model, x, fine(layout=layout, refit=False))
    assert list(table_layers(tables)) == ["0"]
    assert error(tables(x), model(x)) < 0.03


def test_a_depthwise_convolution_stays_exact_by_default():
    notes = record_of(tabularize(nn.Sequential(conv(3), conv(groups=8), conv(), conv()), images())).notes
    assert notes["1"] == "grouped convolution: tables would cost more"


def test_a_network_that_passes_no_gradient_converts_and_says_so(tmp_path, caplog):
    caplog.set_level("INFO", "tabconv_pl")
    assert len(table_layers(converted(pair(lambda n, x: n.b(n.a(x)).detach(), conv()), tmp_path))) == 2
    assert "No gradient" in caplog.text


def test_attention_keeps_the_weights_that_it_reads(tmp_path):
    model = nn.Sequential(nn.Flatten(2), nn.Linear(64, 8), nn.TransformerEncoderLayer(8, 2, 16, batch_first=True))
    assert list(table_layers(converted(model, tmp_path))) == ["1"]


def test_relus_are_fused_and_removed_unless_shared(tmp_path):
    tables = converted(Residual(), tmp_path, images())
    assert [name for name, layer in table_layers(tables).items() if layer.relu] == ["stem.0", "conv1", "down.0"]
    assert [name for name, module in tables.named_modules() if isinstance(module, nn.ReLU)] == ["relu"]


@pytest.mark.parametrize(
    ("function", "fused"),
    [(lambda n, x: functional.relu(n.a(x)), True), (lambda n, x: (y := n.a(x)).relu() + y, False)],
)
def test_a_functional_relu_is_fused_if_it_is_the_only_reader(function, fused, tmp_path):
    assert converted(Net(function, a=conv()), tmp_path).a.relu is fused


def test_a_value_changed_in_place_before_its_second_reader(tmp_path):
    model = Net(lambda n, x: n.c(n.b(n.relu(y := n.a(x))) + y), a=conv(), b=conv(), c=conv(), relu=nn.ReLU(True))
    assert len(table_layers(converted(model, tmp_path))) == 3


@pytest.mark.parametrize("pack", [lambda a, b: (a, b), lambda a, b: {"right": b, "left": a}])
def test_several_inputs_and_outputs(pack, tmp_path):
    assert len(table_layers(converted(TwoInputs(), tmp_path, pack(images(64, 8), images(64, 8, seed=1))))) == 2


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda m: torch.compile(m, backend="eager"), nn.Module.double])
def test_a_wrapped_model_converts_like_the_bare_one(wrap):
    model, x = Residual(), images()
    expected = tabularize(model, x)(x)
    assert torch.equal(tabularize(wrap(model), x)(x), expected)


def test_a_half_precision_model_becomes_float32():
    model, x = Residual().half(), images()
    assert torch.equal(tabularize(model, x.half())(x), tabularize(model.float(), x.half().float())(x))


def test_weight_norm(tmp_path):
    model = nn.Sequential(nn.utils.parametrizations.weight_norm(conv()), norm(), conv())
    assert len(table_layers(converted(model, tmp_path))) == 2
