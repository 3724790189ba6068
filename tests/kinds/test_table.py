"""A table layer against the dense layer on the same quantised input."""

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from layer_cases import byte_sum_group, convolutions
from torch import nn

from tabconv_pl import TabConvError
from tabconv_pl.encoders import Codebook, NearestPrototype
from tabconv_pl.kinds import TableLayer
from tabconv_pl.layers import Layout, Window


def tabulated(dense, name="pixel", s=2, entries="float32", prototypes=None):
    layout = Layout(name, Window.of(dense), dense.weight.shape[1], s)
    prototypes = torch.randn(s, 7, layout.v) if prototypes is None else prototypes
    codebook = Codebook(NearestPrototype.of(prototypes, torch.ones(s, layout.v)), prototypes)
    matrix = layout.matrix(dense.weight.detach())
    return TableLayer.tabulate(layout, codebook, matrix, dense.bias.detach(), entries), prototypes


def snapped(rows, prototypes):
    """Rows [..., D] with each subvector replaced by its nearest prototype, worked out the slow way."""
    parts = []
    for part, candidates in zip(rows.tensor_split(len(prototypes), -1), prototypes, strict=True):
        width = part.shape[-1]
        distances = (part[..., None, :] - candidates[:, :width]).square().sum(-1) + candidates[:, width:].square().sum(
            1
        )
        parts.append(candidates[distances.argmin(-1), :width])
    return torch.cat(parts, -1)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(convolutions(), st.integers(1, 5))
def test_pixel_layout_is_the_convolution_of_the_quantised_image(backend, case, s):
    dense, size = case
    assume(s <= dense.in_channels)
    layer, prototypes = tabulated(dense, s=s)
    x = torch.randn(2, dense.in_channels, *size)
    torch.testing.assert_close(layer(x), dense(snapped(x.movedim(1, -1), prototypes).movedim(-1, 1)), rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(convolutions())
def test_a_window_convolves_as_its_layer_does(case):
    dense, size = case
    x = torch.randn(2, dense.in_channels, *size)
    torch.testing.assert_close(Window.of(dense).convolve(x, dense.weight, dense.bias), dense(x))


@pytest.mark.parametrize("reach", [64, 128])
def test_channels_in_another_order(backend, reach):
    dense, x = nn.Linear(128, 5), torch.randn(40, 128)
    order = torch.cat([block[torch.randperm(reach)] for block in torch.arange(128).split(reach)])
    layout, prototypes = Layout.of(dense, "pixel", 64, tuple(order.tolist())), torch.randn(64, 7, 2)
    codebook = Codebook(NearestPrototype.of(prototypes, torch.ones(64, 2)), prototypes)
    layer = TableLayer.tabulate(layout, codebook, layout.matrix(dense.weight.detach()), dense.bias.detach(), "float32")
    torch.testing.assert_close(layer(x), dense(snapped(x[:, order], prototypes)[:, order.argsort()]), rtol=0, atol=1e-4)


@given(st.integers(1, 6), st.integers(1, 4), st.integers(1, 2), st.integers(0, 2), st.integers(1, 16))
def test_im2col_layout_is_the_product_of_the_quantised_patches(backend, channels, kernel, stride, padding, s):
    assume(s <= channels * kernel**2)
    dense, x = nn.Conv2d(channels, 5, kernel, stride, padding), torch.randn(2, channels, 6, 7)
    layer, prototypes = tabulated(dense, "im2col", s)
    patches = nn.functional.unfold(x, kernel, padding=padding, stride=stride).mT
    expected = (snapped(patches, prototypes) @ dense.weight.flatten(1).T + dense.bias).mT.reshape(dense(x).shape)
    assert layer.bias is None
    torch.testing.assert_close(layer(x), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("shape", [(), (3,), (0,), (2, 3), (2, 3, 4)])
@pytest.mark.parametrize("layout", ["pixel", "im2col"])
def test_linear_layers_take_any_rank(backend, shape, layout):
    dense, x = nn.Linear(7, 4), torch.randn(*shape, 7)
    layer, prototypes = tabulated(dense, layout, s=3)
    torch.testing.assert_close(layer(x), dense(snapped(x, prototypes)), rtol=0, atol=1e-5)


def test_int8_entries_are_within_half_a_step_of_the_float_ones(backend):
    dense, x = nn.Conv2d(8, 20, 3, padding=1), torch.randn(4, 8, 5, 5)
    exact, prototypes = tabulated(dense, s=4)
    rounded, _ = tabulated(dense, s=4, entries="int8", prototypes=prototypes)
    assert byte_sum_group(rounded.table) == 4
    assert ((rounded.table * rounded.scale - exact.table).abs() <= rounded.scale * 0.501).all()
    assert ((rounded(x) - exact(x)).abs() <= 36 / 2 * rounded.scale[:, None, None]).all()


def test_eval_and_training_mode_agree_to_the_bit():
    layer, _ = tabulated(nn.Conv2d(32, 70, 3, padding=1), s=16, entries="int8")
    x = torch.randn(9, 32, 6, 6, requires_grad=True)
    assert torch.equal(layer.eval()(x), layer.train()(x))


@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_the_memory_format_of_the_input_is_kept(memory_format):
    layer, _ = tabulated(nn.Conv2d(4, 6, 3))
    x = torch.randn(2, 4, 5, 5)
    out = layer(x.contiguous(memory_format=memory_format))
    assert out.is_contiguous(memory_format=memory_format)
    assert torch.equal(out, layer(x))
    assert torch.equal(out[0], layer(x[0]))


@pytest.mark.parametrize(("shape", "cause"), [((1, 5, 5, 5), "4 input channels"), ((1, 4, 2, 2), "smaller than")])
def test_a_wrong_input_shape_is_named(shape, cause):
    with pytest.raises(TabConvError, match=cause):
        tabulated(nn.Conv2d(4, 6, 3))[0](torch.randn(shape))
