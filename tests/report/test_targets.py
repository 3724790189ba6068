"""Targets that are no class indices, and how sure a verdict is."""

from math import sqrt

import pytest
import torch
from lightning_modules import Theirs, loader, trainer_with
from networks import Residual, conv, images
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tabconv_pl import TabConvConfig, evaluate, search, tabularize
from tabconv_pl.callbacks import Retraining, TabConv
from tabconv_pl.network.record import record_of
from tabconv_pl.report.text import verdict

QUICK = TabConvConfig(v=2, k=16)

pytestmark = [pytest.mark.filterwarnings("ignore:The table model may be"), pytest.mark.usefixtures("_quick_reports")]


def head(outputs):
    return nn.Sequential(conv(3), nn.ReLU(), conv(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, outputs))


@pytest.mark.parametrize(
    ("make", "targets"),
    [
        (lambda: head(1), torch.arange(18, 50)),
        (lambda: head(5), torch.arange(160).view(32, 5) % 9),
        (lambda: head(5), torch.arange(32) % 5 + 1),
        (lambda: nn.Sequential(conv(3), conv(8, 4, stride=2)), torch.arange(2048).view(32, 8, 8) % 4),
        (lambda: nn.Sequential(conv(3), conv(8, 1)), torch.arange(2048).view(32, 8, 8) % 7),
    ],
    ids=["ages", "counts", "classes from 1", "larger masks", "a map of counts"],
)
def test_whole_numbers_that_are_no_classes_give_no_accuracy(make, targets):
    model, data = make(), [(images(32), targets)]
    report = evaluate(model, tabularize(model, data, QUICK), data)
    assert (report.accuracy, report.r_a) == (None, None)
    assert report.output_similarity > 0.9


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_mask_in_black_and_white(outputs):
    model, x = nn.Sequential(conv(3, outputs, bias=False)), images(8)
    mask = model(x)[:, 0] > 0 if outputs == 1 else model(x).argmax(1) > 0
    share = mask[:, :4].float().mean() / 2
    mask[:, :4] = False
    report = evaluate(model, tabularize(model, x, QUICK), [(x, 255 * mask.byte())])
    assert report.baseline_accuracy == pytest.approx(1 - share)


def test_the_search_and_retraining_go_by_agreement_if_the_classes_start_at_one():
    x, labels = images(64, seed=1), torch.arange(64) % 5 + 1
    tables = search(Residual().eval(), images(64), [(x, labels)], 0.5, trials=1)
    assert record_of(tables).search["measure"] == "agreement"

    class FromOne(Theirs):
        def training_step(self, batch):
            return super().training_step((batch[0], batch[1] - 1))

    callback, data = TabConv(QUICK, retraining=Retraining(epochs=1)), DataLoader(TensorDataset(x, labels), 32)
    trainer_with(callback).fit(FromOne(), data, data)
    assert [(stage.name, stage.accuracy) for stage in callback.report.stages][-1] == ("Retraining", None)


def test_a_verdict_has_its_count_and_its_margin():
    model, x = Residual().eval(), images(50)
    tables = tabularize(model, images(seed=1), TabConvConfig(v=8, k=2))
    labels = torch.where(torch.arange(50) < 30, model(x).argmax(1), tables(x).argmax(1))
    ours, theirs = ((network(x).argmax(1) == labels).double() for network in (tables, model))
    ratio = float(ours.sum() / theirs.sum())
    margin = 1.96 * sqrt((ours - ratio * theirs).square().sum() + 1) / float(theirs.sum())  # by the delta method
    assert verdict(evaluate(model, tables, [(x, labels)])).startswith(
        f"Keeps {ratio:.1%} ± {margin:.1%} of the accuracy on 50 images"
    )
    assert "%) of the predictions on 50 images" in verdict(evaluate(model, tables, x))


@pytest.mark.parametrize(("limit", "count"), [(1, 32), (0.5, 64), (1.0, 128), (0, 128)])
@pytest.mark.parametrize("split", ["val", "test"])
def test_the_trainers_limits_on_batches_hold(split, limit, count):
    module, callback = Theirs(), TabConv(QUICK)
    if split == "test":
        module = type("Tested", (Theirs,), {"test_dataloader": lambda self: loader(128, seed=2)})()
    trainer_with(callback, **{f"limit_{split}_batches": limit}).fit(module, loader(32), loader(128, seed=1))
    assert callback.report.test_images == count
