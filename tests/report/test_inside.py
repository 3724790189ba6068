"""Looking inside a table layer."""

import runpy

import pytest
import torch
from networks import Residual, conv, error, fine, images
from paths import FIXTURES, ROOT
from torch import nn

from tabconv_pl import TabConvConfig, TabConvError, load, look_inside, save, tabularize


@pytest.mark.parametrize("entries", ["compact", "int8", "float32"])
@pytest.mark.parametrize("encoder", ["sparse", "kmeans", "lsh"])
def test_a_saved_layers_entries_are_its_prototypes_times_the_weights_and_add_up_to_its_output(
    encoder, entries, tmp_path
):
    model, x = nn.Sequential(nn.Linear(7, 24)), torch.randn(2048, 7) * torch.logspace(-1, 2, 7)
    model[0].weight.data /= torch.logspace(-1, 2, 7)
    save(tabularize(model, x, fine(v=2, k=64, encoder=encoder, entries=entries, refit=False)), tmp_path / "file")
    view, subspaces = look_inside(tables := load(tmp_path / "file", model), "0"), torch.arange(4)
    assert sorted(view.channels.flatten().tolist()) == [-1, *range(7)]
    weights = model[0].weight.T[view.channels] * (view.channels >= 0)[..., None]
    assert error(view.entries[0], view.prototypes @ weights) < 0.03
    codes = view.codes(x)[:, 0]
    assert torch.equal(view.subvectors(x)[:, 0], x[:, view.channels] * (view.channels >= 0))
    chosen = nn.functional.one_hot(codes.T, view.prototypes.shape[1]).float()
    means = chosen.mT @ view.subvectors(x)[:, 0].transpose(0, 1) / chosen.sum(1)[..., None]
    assert error(view.prototypes[subspaces, codes], means[subspaces, codes]) < 0.05
    torch.testing.assert_close(view.entries[0, subspaces, codes].sum(1) + view.bias, tables(x), rtol=0, atol=1e-4)


def test_use_by_hand():
    x = torch.tensor([0, 0, 0, 0, 0, 3, 3, 7.0]).repeat(64)[:, None]
    view = look_inside(tabularize(nn.Sequential(nn.Linear(1, 4)), x, fine(k=3)), "0")
    order = view.prototypes.flatten().argsort()
    assert view.prototypes.flatten()[order].tolist() == pytest.approx([0, 3, 7], abs=0.05)
    assert view.use(x)[0, order].tolist() == [5 / 8, 2 / 8, 1 / 8]


def test_patches_and_wide_prototypes():
    config = fine(v=9, k=32, layout="im2col", encoder="tree")
    view = look_inside(tabularize(nn.Sequential(conv(2, 4)), x := images(64, 2).cumsum(2).cumsum(3), config), "0")
    assert view.codes(x).shape == (64, 64, 2)
    assert error(view.prototypes[torch.arange(2), view.codes(x)], view.subvectors(x)) < 0.6


def test_a_released_file_has_its_grids_centres_or_says_that_it_has_no_prototypes():
    view, x = look_inside(load(FIXTURES / "model_v3_compact.safetensors", Residual()), "conv2"), images()
    codes = view.codes(x)
    assert error(view.prototypes[torch.arange(codes.shape[2]), codes], view.subvectors(x)) < 0.5
    with pytest.raises(TabConvError, match="Convert the network again"):
        look_inside(load(FIXTURES / "model_v2_ordered.safetensors", Residual()), "conv2").prototypes  # noqa: B018


@pytest.mark.parametrize(("name", "cause"), [("fc", r"no table \(last layer\).*conv1, conv2"), ("conv3", "conv2")])
def test_a_layer_that_is_no_table_is_explained(name, cause):
    with pytest.raises(TabConvError, match=cause):
        look_inside(tabularize(Residual(), images(), TabConvConfig(k=4)), name)


def test_the_example():
    names = runpy.run_path(str(ROOT / "examples/inside_a_layer.py"))
    assert 0 < names["error"] < 0.1
    assert names["use"].sum(1).tolist() == pytest.approx([1] * 8)
