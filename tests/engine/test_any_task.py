"""The operations of networks that are no classifiers: as PyTorch's, in a file, and at any size."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import Net, conv, images, norm
from torch import nn
from torch.nn import functional

import tabconv_pl
from tabconv_pl.engine import compile_for
from tabconv_pl.runtime import Session
from tabconv_pl.support.batches import tensors_in

pytestmark = pytest.mark.filterwarnings("error:The network's code depends on the image size")


def shuffled(x):
    images, channels, height, width = x.shape
    return x.view(images, 2, channels // 2, height, width).transpose(1, 2).contiguous().view(images, -1, height, width)


def halves_by_way_of_the_batch(x):
    images, channels, height, width = x.data.size()
    pairs = x.reshape(images * channels // 2, 2, height * width).permute(1, 0, 2)
    halves = pairs.reshape(2, -1, channels // 2, height, width)
    return halves[0], halves[1].relu()


def random(layer):
    for tensor in layer.parameters():
        nn.init.normal_(tensor, std=0.3)
    return layer


FUNCTIONS = {
    "gelu": functional.gelu,
    "gelu by tanh": lambda x: functional.gelu(x, approximate="tanh"),
    "tanh": torch.tanh,
    "elu": lambda x: functional.elu(x, 0.7),
    "softmax": lambda x: (x.softmax(1), x.softmax(-1), x.flatten(2).softmax(2), functional.log_softmax(x, 1)),
    "pixel shuffle": lambda x: functional.pixel_shuffle(x, 3),
    "pixel unshuffle": lambda x: functional.pixel_unshuffle(functional.interpolate(x, scale_factor=2), 2),
    "channel shuffle": lambda x: (shuffled(x), functional.channel_shuffle(x, 3)),
    "a shuffle by way of the batch": halves_by_way_of_the_batch,
    "strided slices": lambda x: (x[:, 1::3], x[..., ::2, 1::2], x[:, -5:]),
    "single indices": lambda x: (x[:, 3], x[:, :, -1], x[..., 1], x[:, 2, 0]),
    "permutes": lambda x: (x.permute(0, 2, 3, 1), x.transpose(2, 3).relu(), x.movedim(1, 2), x.flatten(2).mT),
    "pixels in a row": lambda x: x.view(len(x), 72, x.shape[2] * x.shape[3]),
    "cat and split along a side": lambda x: (torch.cat([x, -x], 3), *x[..., :4].split(3, 3), *x[..., :2].unbind(3)),
    "a constant minus": lambda x: (1 - x, -x, torch.ones(72, 1, 1) - x),
    "quotients": lambda x: (x / (x.abs() + 1), 2 / (x * x + 1), x / x.exp().sum(1, keepdim=True)),
    "broadcasts": lambda x: (x * x[:, :1].sigmoid(), x.mean(2, True) + x.mean(3, True), x[:, :1].expand_as(x)),
    "sums": lambda x: (x.sum(1), x.sum((2, 3)), x.mean(1, True), x.mean((1, 3)), x.sum(-1, True)),
    "extremes": lambda x: (x.amax(1), x.max(1, True)[0], x.flatten(2).max(-1).values, x.amin((2, 3)), x.min(1)[0]),
    "spreads": lambda x: (x.std(-1), x.var((2, 3), unbiased=False), x.std(1, correction=0, keepdim=True)),
    "norms": lambda x: (functional.normalize(x.mean((2, 3))), x.norm(dim=1), x.norm(1, 2), functional.normalize(x)),
    "generalised mean": lambda x: x.clamp(min=1e-6).pow(3).mean((2, 3)).pow(1 / 3),
    "roots and logarithms": lambda x: ((x**2 + 1).sqrt(), (x.square() + 1).rsqrt().log()),
}
LAYERS = {
    "prelu": lambda: nn.Sequential(random(nn.PReLU(72)), random(nn.PReLU())),
    "transposed convolution": lambda: nn.Sequential(nn.ConvTranspose2d(72, 6, 3, 2, 1, 1), norm(6), nn.ReLU()),
    "group norm": lambda: random(nn.GroupNorm(4, 72)),
    "instance norm": lambda: random(nn.InstanceNorm2d(72, affine=True)),
    "layer norm and linear": lambda: Net(
        lambda n, x: n.fc(n.norm(x.permute(0, 2, 3, 1))), norm=random(nn.LayerNorm(72)), fc=nn.Linear(72, 5)
    ),
}
CASES = LAYERS | {name: lambda f=function: Net(lambda _, x: f(x)) for name, function in FUNCTIONS.items()}


def assert_close(actual, expected):
    actual = [actual] if not isinstance(actual, tuple | list) else actual
    torch.testing.assert_close([*map(torch.as_tensor, actual)], tensors_in(expected), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_each_is_pytorchs_on_every_back_end(backend, case):
    model, x = CASES[case]().eval(), 2 * images(3, 72, 7)[..., :5].contiguous()
    engine = compile_for(backend, model, x)
    assert bool(engine.in_pytorch) == (backend == "torch")
    assert_close(engine(x), model(x))


@pytest.mark.parametrize("case", CASES)
def test_each_saves_and_then_takes_any_size(case, tmp_path):
    model = nn.Sequential(conv(3, 72), CASES[case]()).eval()
    compile_for(tabconv_pl.backend(), model, images(2)).save(tmp_path / "model.tabconv")
    x = images(3, side=11)[..., :6].contiguous()
    assert_close(Session(tmp_path / "model.tabconv")(x.numpy()), model(x))


@given(st.data(), st.integers(1, 3), st.sampled_from([1, 2, 4]))
def test_transposed_convolutions_of_any_geometry(data, axes, groups):
    def draw(least, most):
        return [data.draw(st.integers(least, most)) for _ in range(axes)]

    kernel, stride, padding, dilation = draw(1, 4), draw(1, 3), draw(0, 2), draw(1, 2)
    extra = [data.draw(st.integers(0, max(pair) - 1)) for pair in zip(stride, dilation, strict=True)]
    layer = getattr(nn, f"ConvTranspose{axes}d")(4, 8, kernel, stride, padding, extra, groups, dilation=dilation)
    engine = compile_for(tabconv_pl.backend(), nn.Sequential(layer), x := torch.randn(2, 4, *draw(5, 6)))
    assert engine.in_pytorch == {}
    assert_close(engine(x), layer(x))


@pytest.mark.parametrize("curve", [nn.Tanh(), nn.GELU(), nn.GELU("tanh")], ids=str)
def test_curves_hold_over_their_whole_range(curve):
    x = torch.cat([torch.linspace(-120, 120, 9999), torch.linspace(-1, 1, 999)])[None]
    actual = compile_for(tabconv_pl.backend(), nn.Sequential(curve), x[:, :9])(x)
    torch.testing.assert_close(actual, curve(x.double()).float(), rtol=1e-6, atol=5e-7)


def test_a_chain_that_mixes_images_is_not_taken_for_a_shuffle():
    model, x = Net(lambda _, x: x.transpose(0, 1).contiguous().view(x.shape)), images(4, 4)
    engine = compile_for(tabconv_pl.backend(), model, x)
    assert engine.in_pytorch
    assert engine(x).equal(model(x))


def test_a_converted_linear_layer_runs_along_a_sequence():
    model = Net(lambda n, x: n.fc(n.conv(x).mT).std(1), conv=nn.Conv1d(2, 16, 3), fc=nn.Linear(16, 32))
    tables = tabconv_pl.tabularize(model, torch.randn(64, 2, 20), "fastest")
    engine = tabconv_pl.compile(tables, x := torch.randn(3, 2, 31))
    assert engine.in_pytorch == {}
    assert_close(engine(x), tables(x))
