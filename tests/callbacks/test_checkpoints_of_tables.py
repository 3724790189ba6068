"""A checkpoint of a converted module, loaded in each way that people try."""

import pytest
import torch
from lightning.pytorch import Callback
from lightning_modules import Theirs, loader, trainer_with
from networks import Residual, images

import tabconv_pl
from tabconv_pl import TabConvConfig
from tabconv_pl.callbacks import TabConv
from tabconv_pl.models.classifier import Classifier

pytestmark = [pytest.mark.filterwarnings("ignore:The table model may be"), pytest.mark.usefixtures("_quick_reports")]


def converted(module, network, path, **options):
    (trainer := trainer_with(TabConv(TabConvConfig(v=2, k=16), network))).fit(module, loader(32))
    trainer.save_checkpoint(path, **options)
    return module.eval()


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize(("network", "architecture"), [("body", Residual), ("", Theirs)])
def test_load_reads_it(network, architecture, weights_only, tmp_path):
    module = converted(Theirs(), network, tmp_path / "tables.ckpt", weights_only=weights_only)
    assert torch.equal(tabconv_pl.load(tmp_path / "tables.ckpt", architecture())(images()), module(images()))


def test_a_module_that_cannot_take_it_is_told_the_remedy(tmp_path):
    converted(Theirs(), "body", path := tmp_path / "tables.ckpt")
    remedy = r"holds a table model: load it on a Trainer that has the TabConv callback, .*tabconv_pl\.load"
    with pytest.raises(RuntimeError, match=remedy):
        Theirs.load_from_checkpoint(path)
    with pytest.raises(RuntimeError, match=remedy):
        trainer_with(Callback()).validate(Theirs(), loader(32), path)


def test_our_own_module_loads_from_it(tmp_path):
    module = converted(Classifier("networks.Residual"), "network", tmp_path / "tables.ckpt")
    assert torch.equal(Classifier.load_from_checkpoint(tmp_path / "tables.ckpt").eval()(images()), module(images()))
