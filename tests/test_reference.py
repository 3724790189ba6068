"""examples/one_convolution.py against the real layer."""

import runpy
from types import SimpleNamespace

import pytest
import torch
from networks import error, fine, images
from paths import ROOT
from torch import nn

from tabconv_pl import tabularize

PAGE = ROOT / "examples/one_convolution.py"
reference = SimpleNamespace(**runpy.run_path(str(PAGE)))
PLAIN = fine(v=2, k=16, encoder="kmeans", refit=False, weigh_channels=False, balance_channels=False)


@pytest.fixture
def case():
    conv, calibration, x = nn.Conv2d(8, 12, (3, 2)).requires_grad_(False), images(64, 8), images(8, 8, seed=1)
    return conv, calibration, x, tabularize(conv, calibration, PLAIN)[0]


def test_the_same_prototypes_give_the_same_codes_table_and_output(case):
    conv, _, x, layer = case
    prototypes = layer.coder.directions  # under an even metric
    codes, table = reference.encode(reference.subvectors(x, 2), prototypes), reference.tabulate(conv, prototypes)
    assert torch.equal(codes.flatten(1, 2), layer.codes_of(x).long())
    torch.testing.assert_close(table.flatten(0, 1), layer.table)
    torch.testing.assert_close(reference.look_up(codes, table, conv.bias), layer(x))


def test_its_own_prototypes_are_as_good(case):
    conv, calibration, x, layer = case
    prototypes = reference.learn_prototypes(reference.subvectors(calibration, 2).flatten(0, 2), 16)
    codes = reference.encode(reference.subvectors(x, 2), prototypes)
    out = reference.look_up(codes, reference.tabulate(conv, prototypes), conv.bias)
    assert error(out, conv(x)) == pytest.approx(error(layer(x), conv(x)), rel=0.05)


def test_as_a_script_it_shows_finer_tables_coming_closer(capsys):
    runpy.run_path(str(PAGE), run_name="__main__")
    first, second, third = (int(line.split()[-1].rstrip("%")) for line in capsys.readouterr().out.splitlines())
    assert first > second > third
