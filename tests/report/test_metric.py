"""The user's own score, in the report, the search, the callback and the command line."""

import json
from pathlib import Path

import pytest
import torch
from commands import report_in
from lightning.pytorch import LightningModule
from lightning_modules import trainer_with
from networks import Net, conv, fine, images
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanSquaredError
from torchmetrics.image import PeakSignalNoiseRatio

from tabconv_pl import Report, TabConvError, evaluate, search, tabularize
from tabconv_pl.callbacks import Retraining, Search, TabConv
from tabconv_pl.cli import main
from tabconv_pl.network.record import record_of

pytestmark = pytest.mark.filterwarnings("ignore:The table model may be much worse", "ignore:LightningCLI's args")

COARSE = fine(v=2, k=16)


def mean_error(outputs, targets):
    return (outputs - targets).abs().mean()


@pytest.fixture
def task():
    body = nn.Sequential(conv(3, 16), nn.ReLU(), conv(16, 16), nn.ReLU(), conv(16, 3))
    model, x = Net(lambda n, x: x + 4 * n.body(x), body=body).eval(), images(400)
    return model, x, model(x).detach() + 0.1 * images(400, seed=1)


def test_a_metric_and_a_function_give_the_figures_by_hand(task):
    model, x, y = task
    tables, metric = tabularize(model, x[:64], COARSE), MeanSquaredError()
    metric.update(torch.ones(1), torch.zeros(1))
    errors = [n(x).detach() - y for n in (model, tables)]
    expected = {metric: [e.square().mean().item() for e in errors], mean_error: [e.abs().mean().item() for e in errors]}
    for given, name in ((metric, "MeanSquaredError"), (mean_error, "mean_error")):
        report = evaluate(model, tables, zip(x.split(300), y.split(300), strict=True), metric=given)
        assert [report.metric.original, report.metric.converted] == pytest.approx(expected[given], rel=1e-4)
        assert report.metric.name == name
        assert Report.from_dict(json.loads(json.dumps(report.to_dict()))) == report
    assert metric.compute() == 1


def test_targets_of_any_form_reach_the_metric(task):
    model, x, _ = task
    data = torch.utils.data.StackDataset(x[:4], [{"boxes": torch.ones(count, 4)} for count in range(4)])
    report = evaluate(model, tabularize(model, x[:16], COARSE), data, metric=lambda _, y: len(y[3]["boxes"]))
    assert report.metric.original == 3


@pytest.mark.parametrize(
    ("metric", "labelled", "cause"),
    [
        (mean_error, False, "needs targets"),
        (MeanSquaredError, True, "instance"),
        (lambda x, y: x - y, True, "one number"),
        (lambda x, y: x @ y[0, 0, :3], True, "failed"),
    ],
)
def test_a_metric_that_cannot_work_is_named(task, metric, labelled, cause):
    model, x, y = task
    with pytest.raises(TabConvError, match=cause):
        evaluate(model, tabularize(model, x[:16], COARSE), [(x, y)] if labelled else x, metric=metric)


@pytest.mark.parametrize(("metric", "budget", "sign"), [(PeakSignalNoiseRatio(8.0), 1, 1), (mean_error, 0.01, -1)])
def test_the_search_loses_no_more_than_it_may(task, metric, budget, sign):
    model, x, y = task
    tables = search(model, x[:100], [(x[100:250], y[100:250])], metric=metric, max_loss=budget, max_r_s=None)
    report = evaluate(model, tables, [(x[250:], y[250:])], metric=metric)
    assert 0.2 * budget < sign * (report.metric.original - report.metric.converted) < 1.1 * budget
    assert record_of(tables).search["loss"] <= budget
    assert report.r_f < 0.9


def test_a_budget_in_units_needs_its_metric(task):
    model, x, _ = task
    with pytest.raises(TabConvError, match="units of a metric"):
        search(model, x[:16], x[16:], max_loss=0.1)


class Restoring(LightningModule):
    def __init__(self, body):
        super().__init__()
        self.body = body

    def training_step(self, batch):
        return mean_error(self.body(batch[0]), batch[1])

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


def fitted(task, callback):
    model, x, y = task
    loaders = (DataLoader(TensorDataset(x[part], y[part]), 16) for part in (slice(320), slice(320, None)))
    trainer_with(callback).fit(Restoring(model), *loaders)
    return callback.report


def test_the_callback_searches_by_it_and_shows_it_with_the_pictures(task, tmp_path, capsys):
    metric = {"class_path": "torchmetrics.image.PeakSignalNoiseRatio", "init_args": {"data_range": 8.0}}
    report = fitted(task, TabConv(network="body", out=tmp_path, search=Search(max_loss=1, max_r_s=9), metric=metric))
    assert 0 < report.metric.original - report.metric.converted <= 1
    assert report.scalars()["metric_converted"] == report.metric.converted
    page = (tmp_path / "report.html").read_text("utf-8")
    for shown in (page, capsys.readouterr().out):
        assert f"PeakSignalNoiseRatio, from {report.metric.original:.4g}" in shown
        assert "The budget of 1 was met" in shown
    assert [page.count(f"<figcaption>{word}") for word in ("original", "converted", "difference")] == [3] * 3


def test_retraining_brings_pictures_nearer(task):
    """They are smooth, so that a layer can learn to average out the errors of neighbouring pixels."""
    model, x = task[0], 2 * nn.functional.avg_pool2d(images(400, side=11), 4, 1)
    task = model, x, x
    before = evaluate(model, tabularize(model, x[:320], config := fine(v=2, k=8, refit=False)), x[320:])
    after = fitted(task, TabConv(config, "body", retraining=Retraining(epochs=3, learning_rate=0.005)))
    assert after.relative_error < 0.9 * before.relative_error


def test_the_command_line_takes_a_class_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.yaml").write_text(
        "metric: {class_path: torchmetrics.Accuracy, init_args: {task: multiclass, num_classes: 10}}\n"
        "search: {max_loss: 0.05, trials: 1}\ntabconv: {outputs: logits, calibration_images: 200}\n"
    )
    main(
        ["fit", "--config=demo", "--config=mine.yaml", "--trainer.logger=false", "--trainer.max_epochs=1", "--out=run"]
    )
    report = report_in("run")
    assert report["metric"]["name"] == report["search"]["measure"] == "MulticlassAccuracy"
    assert report["metric"]["converted"] == pytest.approx(report["accuracy"])
