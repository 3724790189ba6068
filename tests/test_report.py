"""Costs against hand calculations and the paper; metrics against direct computation."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from networks import Residual, conv, images
from torch import nn

from tabconv_pl import Report, TabConvConfig, TabConvError, evaluate, tabularize
from tabconv_pl.report import costs, text
from tabconv_pl.report.files import write_report
from tabconv_pl.report.terminal import print_report


@pytest.fixture
def pair():
    model = Residual().eval()
    return model, tabularize(model, images())


def test_costs_by_hand():
    model = nn.Sequential(nn.Conv2d(3, 8, 1), conv(8, 10, stride=2), nn.Flatten(), nn.Linear(160, 2, bias=False))
    report = evaluate(model, tabularize(model, images(), TabConvConfig(exact_if_cheaper=False)), images(3))
    first, last = 64 * 8 * 6, 2 * 319
    encoding = 64 * 4 * (16 * 4 + 15)  # pixels × S × (K scores of 2V operations, and K − 1 comparisons)
    sums = 16 * 10 * (35 + 2)  # positions × outputs × (9 × 4 entries, the scale and the bias)
    assert [layer.operations for layer in report.layers] == [first, encoding + sums, last]
    assert report.r_f == (first + encoding + sums + last) / (first + 16 * 10 * 144 + last)
    table = 9 * 4 * 16 * 10 + 4 * (10 + 10 + 4 * 16 * 3 + 8)  # entries; scale, bias, prototypes and order
    assert report.r_s == (4 * 32 + table + 4 * 320) / (4 * (32 + 730 + 320))
    paper = 16 * (36 * 4 + 10 * 5.169925)  # S = 36, log₂K = 4
    assert report.r_f_paper == pytest.approx((64 * 24 + paper + 320) / (64 * 24 + 16 * 720 + 320))
    assert report.r_s_paper == (4 * 32 + 16 * 36 * 4 + 10 * 36 * 16 + 4 * 320) / (4 * (32 + 730 + 320))


def test_the_papers_example():
    shape = {"positions": 16.5**2, "outputs": 64, "s": 8, "k": 8192}
    assert round(costs.paper_operations(**shape) / 1e6, 3) == 0.081
    assert costs.paper_bytes(**shape, entry_bytes=4) / 2**20 == pytest.approx(16.02, abs=0.01)


def test_accuracy_counts_images_not_batches(pair):
    model, tables = pair
    x = images(101, seed=1)
    theirs, ours = model(x).argmax(1), tables(x).argmax(1)
    labels = torch.cat([theirs[:80], (theirs[80:] + 1) % 5])
    report = evaluate(model, tables, [(x[:100], labels[:100]), (x[100:], labels[100:])])
    assert report.test_images == 101
    assert report.baseline_accuracy == 80 / 101
    assert report.accuracy == int((ours == labels).sum()) / 101
    assert report.r_a == report.accuracy / report.baseline_accuracy
    assert report.agreement == int((ours == theirs).sum()) / 101


def test_similarity_is_measured_before_the_relu(pair):
    model, tables = pair
    x = images(seed=1)
    layers = {layer.name: layer for layer in evaluate(model, tables, x).layers}
    assert tables.conv1.relu
    tables.conv1.relu = False
    ours, theirs = tables.conv1(tables.stem(x)).flatten(1), model.bn1(model.conv1(model.stem(x))).flatten(1)
    assert layers["conv1"].s_c == pytest.approx(torch.cosine_similarity(ours, theirs).mean().item(), abs=1e-5)
    assert layers["stem.0"].s_c == pytest.approx(1)


def test_without_labels_there_is_agreement_but_no_accuracy(pair, backend):
    report = evaluate(*pair, images())
    assert (report.accuracy, report.r_a, report.backend) == (None, None, backend)
    assert report.agreement > 0.7


def test_modes_are_restored(pair):
    model, tables = (network.train() for network in pair)
    evaluate(model, tables, images())
    assert all(module.training for network in (model, tables) for module in network.modules())


def test_mistakes_are_named(pair):
    model, tables = pair
    for arguments, cause in [
        ((tables, model, images()), "original network first"),
        ((model, model, images()), "no table model"),
        ((nn.Sequential(conv(3)), tables, images()), "Only one of the networks"),
        ((model, tables, [(images(), torch.zeros(256, 3))]), "Labels of shape"),
    ]:
        with pytest.raises(TabConvError, match=cause):
            evaluate(*arguments)


def test_a_released_report_opens_whole():
    content = json.loads((Path(__file__).parent / "fixtures" / "report_v1.json").read_text())
    again = Report.from_dict(content).to_dict()
    assert content.keys() - again.keys() == {"split", "conversion_seconds", "processor", "threads"}
    assert all(again[key] == content[key] for key in content.keys() & again.keys())
    with pytest.raises(TabConvError, match="Upgrade"):
        Report.from_dict(content | {"format_version": 99})


def test_the_interval_is_wilsons():
    assert text.interval(81 / 263, 263) == "95%: 0.255 to 0.366"  # the example of Newcombe (1998)
    assert text.interval(0, 20) == "95%: 0.000 to 0.161"


def test_layer_names_stay_text(pair, tmp_path, capsys):
    report = evaluate(*pair, images())
    name = "<script>[/b]:x:"
    report = replace(report, layers=[replace(report.layers[0], name=name), *report.layers[1:]])
    write_report(report, tmp_path, {"split": "test"}, {})
    print_report(report, "test", 1)
    assert "<script>" not in (page := (tmp_path / "report.html").read_text())
    assert "&lt;script&gt;" in page
    assert json.loads((tmp_path / "report.json").read_text())["layers"][0]["name"] == name
    assert capsys.readouterr().out.count(name) == 2
