"""An int8 layer does without negative inputs only where the network's operators rule them out."""

import pytest
import torch
from networks import Net, conv, error, images
from torch import nn
from torch.nn import functional

from tabconv_pl import TabConvConfig, tabularize

INT8 = TabConvConfig(layers={"*": "int8"})


def changed_in_part(x):
    x = x.clone()
    x[:, :4].relu_()
    return x


def spoilt_in_part(x):
    y = x.relu()
    y[:, 4:] += x[:, 4:]
    return y


PROVEN = {
    "pooled": lambda x: functional.avg_pool2d(functional.max_pool2d(x.relu(), 3, 1, 1), 3, 1, 1),
    "pooled whole": lambda x: functional.adaptive_avg_pool2d(x.relu().to(memory_format=torch.channels_last), 1),
    "in place": lambda x: functional.dropout(functional.relu6(x.clone(), inplace=True), training=False),
    "gated": lambda x: x.relu() * x.mean((2, 3), keepdim=True).sigmoid() + x.abs() / 2,
    "moved": lambda x: functional.interpolate(torch.cat(x.clamp(min=0).chunk(2, 1)[::-1], 1), scale_factor=2.0),
    "padded": lambda x: functional.pad(functional.pad(x.relu(), (1, -1)), (1, 1, 1, 1), "reflect"),
}
UNPROVEN = {
    "the input": lambda x: x,
    "a shortcut": lambda x: x.relu() + x,
    "a difference": lambda x: x.abs() * 2 - x,
    "a negative constant": lambda x: x.relu() * 9 + x.abs().sigmoid() + -0.4,
    "leaky": functional.leaky_relu,
    "bicubic": lambda x: functional.interpolate(x.relu() + 9, scale_factor=2.0, mode="bicubic"),
    "joined": lambda x: torch.cat([x[:, :4].relu(), x[:, 4:]], 1),
    "changed in part": changed_in_part,
    "spoilt in part": spoilt_in_part,
}


@pytest.mark.parametrize("name", [*PROVEN, *UNPROVEN])
def test_zero_points(name):
    function = (PROVEN | UNPROVEN)[name]
    tables = tabularize(Net(lambda m, x: m.layer(function(x)), layer=conv()), images(32, 8).abs(), INT8)
    assert (tables.layer.zeros > 0).tolist() == [name in UNPROVEN] * 8


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("config", ["fastest", TabConvConfig.preset("fastest", target="avx512_vnni")])
def test_signals_that_later_cross_zero(sign, config):
    model = nn.Sequential(nn.Conv1d(4, 32, 3), nn.ReLU(), nn.Conv1d(32, 32, 3))
    x = sign * torch.rand(256, 4, 32)
    x[:, 3] = 0
    later = x - sign * 0.7 * torch.rand_like(x) * torch.tensor([1, 1, 1, 0.2])[:, None]
    assert error(tabularize(model, x, config)(later), model(later)) < 0.1
