import torch
from torch import nn

from tabconv_pl.fit import regression
from tabconv_pl.layers import Layout, Window


def solved(dense, x, y):
    layout = Layout("pixel", Window.of(dense), dense.in_channels, 1)
    sums = regression.Regression(layout.matrix(dense.weight.detach()), dense.bias.detach())
    for inputs, targets in zip(x.split(50), y.split(50), strict=True):
        sums.add(layout.rows(inputs), layout.sources(tuple(x.shape[2:])), layout.window.pixels(targets))
    matrix, bias = sums.solve()
    return matrix.permute(2, 1, 0).reshape(dense.weight.shape), bias


def test_running_sums_give_the_least_squares_solution(monkeypatch):
    monkeypatch.setattr(regression, "RIDGE", 0)
    monkeypatch.setattr(regression, "SCARCITY_RIDGE", 0)
    dense, x, y = nn.Conv2d(3, 4, 3, 2, 1), torch.randn(200, 3, 5, 6) + 1, torch.randn(200, 4, 3, 3) + 2
    patches = nn.functional.unfold(x, 3, padding=1, stride=2).mT.flatten(0, 1)
    design = nn.functional.pad(patches, (0, 1), value=1).double()
    expected = torch.linalg.lstsq(design, y.flatten(2).mT.flatten(0, 1).double()).solution.float()
    weight, bias = solved(dense, x, y)
    torch.testing.assert_close(weight.flatten(1).T, expected[:-1], rtol=0, atol=1e-3)
    torch.testing.assert_close(bias, expected[-1], rtol=0, atol=1e-3)


def test_weights_that_the_data_says_nothing_about_stay():
    """On one pixel eight of nine taps see only padding, but a larger image will need them."""
    dense = nn.Conv2d(3, 4, 3, padding=1)
    weight, _ = solved(dense, torch.randn(100, 3, 1, 1), torch.randn(100, 4, 1, 1))
    assert (weight != dense.weight).any(0).any(0).int().tolist() == [[0, 0, 0], [0, 1, 0], [0, 0, 0]]
