"""What the engine must compute as PyTorch does, and what happens where it does not."""

import pytest
import torch
from networks import Net, conv, images
from torch import nn
from torch.nn import functional

import tabconv_pl
from tabconv_pl import TabConvConfig, TabConvError, tabularize
from tabconv_pl.engine import compile_for

ARITHMETIC = {
    "subtracted": lambda x, c: x - c,
    "subtracted from": lambda x, c: c - x,
    "divided by": lambda x, c: x / c,
}


def engine_of(function, x):
    return compile_for(tabconv_pl.backend(), Net(lambda _, x: function(x)).eval(), x)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.int64, torch.float16, torch.bfloat16])
def test_constants_of_any_type(dtype):
    constant, x = torch.tensor([124, -128, 57]).to(dtype).view(3, 1, 1), 50 * images(2)
    engine = engine_of(lambda x: [function(x, constant) for function in ARITHMETIC.values()], x)
    assert engine.in_pytorch == {}
    torch.testing.assert_close(engine(x), [function(x, constant) for function in ARITHMETIC.values()])


@pytest.mark.parametrize("mode", ["nearest", "nearest-exact", "bilinear", "bicubic"])
@pytest.mark.engine_may_disagree  # PyTorch has several kernels, which pick different pixels
@pytest.mark.filterwarnings("ignore:.*run in PyTorch")
def test_upsampling_by_fractional_factors(mode):
    def resized(x):
        return [
            functional.interpolate(x, scale_factor=factor, mode=mode) for factor in (0.7, 1.1, 1.5, 2.1, (2.1, 9.3))
        ]

    engine = engine_of(resized, images(2, side=7))
    for x in (images(2, side=7), images(2, side=5), images(1, side=9).repeat(1, 1, 1, 9)):
        torch.testing.assert_close(engine(x), resized(x), rtol=1e-4, atol=1e-4)


def test_the_usual_fractional_upsampling_stays_in_the_engine():
    engine = engine_of(upsample := nn.Upsample(scale_factor=2.1), x := images(2, side=7))
    assert engine.in_pytorch == {}
    assert torch.equal(engine(x), upsample(x))


@pytest.fixture
def _wrong_above_three(monkeypatch):
    """A faulty rule: the engine takes `abs` for the same of values that are clamped to ±3."""
    from tabconv_pl.engine.lowering import pointwise, rules

    def faulty(site, x):
        return pointwise.function(site, rules.Operand(pointwise.clamp(site, x, -3, 3), x.shape))

    monkeypatch.setitem(rules._rules, "abs", rules._rules["abs"]._replace(function=faulty))


@pytest.mark.engine_may_disagree
@pytest.mark.usefixtures("_wrong_above_three")
@pytest.mark.parametrize("example", [images(2), torch.zeros(2, 3, 8, 8)], ids=["noise", "zeros"])
def test_an_operation_that_disagrees_runs_in_pytorch_and_is_named(example, tmp_path):
    model = Net(lambda m, x: m.b((m.a(x) * 100).abs().relu()), a=conv(3, bias=False), b=conv())
    tables = tabularize(model, images(), TabConvConfig(v=2, k=16))
    with pytest.warns(UserWarning, match=r"abs \(the engine's abs gives other values than PyTorch's"):
        engine = tabconv_pl.compile(tables, example)
    assert list(engine.in_pytorch) == ["abs"]
    torch.testing.assert_close(engine(images(4, seed=1)), tables(images(4, seed=1)), rtol=1e-4, atol=1e-3)
    with pytest.raises(TabConvError, match="abs"):
        engine.save(tmp_path / "net.tabconv")


def test_what_makes_much_of_rounding_is_no_disagreement():
    def normed(x):
        return functional.instance_norm(x + 1000.1, eps=1e-12), (x.sum(1) - x.mean(1) * 3).reciprocal()

    assert engine_of(normed, torch.full((2, 3, 7, 7), 0.3)).in_pytorch == {}


def test_saving_says_how_far_it_is(tmp_path, monkeypatch, capsys):
    engine, clock = engine_of(torch.relu, images(1)), iter(range(0, 1000, 5))
    monkeypatch.setattr("tabconv_pl.support.progress.time", type("Slow", (), {"monotonic": clock.__next__}))
    engine.save(tmp_path / "net.tabconv")
    assert "Saving: checking the file (5 of 5)" in capsys.readouterr().err
