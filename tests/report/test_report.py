"""Costs against hand calculations and the paper; metrics against direct computation."""

import json
from dataclasses import replace

import pytest
import torch
from networks import Residual, conv, images
from paths import FIXTURES
from safetensors.torch import load_file
from torch import nn

from tabconv_pl import Report, TabConvConfig, TabConvError, evaluate, save, tabularize
from tabconv_pl.kinds.table import as_the_paper_counts
from tabconv_pl.report import text
from tabconv_pl.report.files import write_report
from tabconv_pl.report.terminal import print_report
from tabconv_pl.report.text import savings


@pytest.fixture
def pair():
    model = Residual().eval()
    return model, tabularize(model, images())


def test_costs_by_hand():
    model = nn.Sequential(nn.Conv2d(3, 8, 1), conv(8, 10, stride=2), nn.Flatten(), nn.Linear(160, 2, bias=False))
    config = TabConvConfig(encoder="kmeans", entries="int8", exact_if_cheaper=False)
    report = evaluate(model, tabularize(model, images(), config), images(3))
    first, last = 64 * 8 * 6, 2 * 319
    encoding = 64 * 4 * (16 * 4 + 15)  # pixels × S × (K scores of 2V operations, and K − 1 comparisons)
    sums = 16 * 10 * (35 + 2)  # positions × outputs × (9 × 4 entries, the scale and the bias)
    assert [layer.operations for layer in report.layers] == [first, encoding + sums, last]
    assert report.r_f == (first + encoding + sums + last) / (first + 16 * 10 * 144 + last)
    table = 9 * 4 * 16 * 10 + 4 * (10 + 10 + 4 * 16 * 3 + 8 + 8)  # entries; scale, bias, prototypes, units and order
    assert report.r_s == (4 * 32 + table + 4 * 320) / (4 * (32 + 730 + 320))
    paper = 16 * (36 * 4 + 10 * 5.169925)  # S = 36, log₂K = 4
    assert report.r_f_paper == pytest.approx((64 * 24 + paper + 320) / (64 * 24 + 16 * 720 + 320))
    assert report.r_s_paper == (4 * 32 + 16 * 36 * 4 + 10 * 36 * 16 + 4 * 320) / (4 * (32 + 730 + 320))
    assert (report.r_f_worst, report.layers[1].density) == (report.r_f, 1)


def test_only_the_rows_that_are_added_count():
    model = nn.Sequential(nn.Conv1d(4, 10, 3, padding=1))
    tables = tabularize(model, torch.rand(64, 4, 4), TabConvConfig(k=16, exact_ends=False, balance_channels=False))
    x = torch.zeros(2, 4, 4)
    x[0, :2, 0], x[0, :, 2] = 0.9, 0.9  # one subvector at the edge, which two taps read, and two that three read
    report = evaluate(model, tables, x)
    density = (2 + 2 * 3) / (2 * 10 * 2)  # of images × taps inside the image × S
    encoding = 4 * 2 * 11  # pixels × S × (4V + 2(V − 1) + 1)
    assert report.layers[0].density == density
    assert report.r_f == (encoding + 40 * (3 * 2 * density - 1 + 2)) / (40 * 24)
    assert report.r_f_worst == (encoding + 40 * (3 * 2 - 1 + 2)) / (40 * 24)


def test_kl_and_the_files_size_are_the_real_ones(pair, tmp_path):
    model, tables = pair
    report, x = evaluate(model, tables, images(seed=1)), images(seed=1)
    expected = nn.functional.kl_div(tables(x).log_softmax(1), model(x).softmax(1), reduction="batchmean")
    assert report.kl == pytest.approx(expected.item(), rel=0.01)
    save(tables, tmp_path / "model.safetensors")
    ours, theirs = load_file(tmp_path / "model.safetensors"), model.state_dict()
    assert report.r_file == sum(x.nbytes for x in ours.values()) / sum(x.nbytes for x in theirs.values())


def test_the_papers_example():
    shape = {"positions": 16.5**2, "outputs": 64, "s": 8, "k": 8192}
    operations, size = as_the_paper_counts(**shape, entry_bytes=4)
    assert round(operations / 1e6, 3) == 0.081
    assert size / 2**20 == pytest.approx(16.02, abs=0.01)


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
    ]:
        with pytest.raises(TabConvError, match=cause):
            evaluate(*arguments)
    assert "Labels of shape" in evaluate(model, tables, [(images(), torch.zeros(256, 3))]).unused_labels


def test_a_released_report_opens_whole():
    content = json.loads((FIXTURES / "report_v1.json").read_text())
    again = Report.from_dict(content).to_dict()
    assert content.keys() - again.keys() == {"split", "conversion_seconds", "processor", "threads"}
    assert all(again[key] == content[key] for key in content.keys() & again.keys() - {"layers"})
    assert all(old.items() <= new.items() for old, new in zip(content["layers"], again["layers"], strict=True))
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


def test_the_saving_is_split_into_its_causes_by_hand():
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 192))
    x = torch.randn(512, 64) * (torch.arange(64) < 32)  # half of the first layer's subvectors are always zero
    layers = {"0": {"v": 4, "k": 16, "encoder": {"class_path": "sparse", "init_args": {"price": 0}}}, "2": "exact"}
    config = TabConvConfig(v=4, exact_ends=False, balance_channels=False, layers=layers)
    report = evaluate(model, tabularize(model, x, config), x)
    saved = report.savings()
    assert report.shares_by_v() == {4: 0.25}
    assert (saved["additions"], saved["subvectors"]) == (0.25 / 2, 0.25 / 2 * 3 / 4)
    assert saved["zeros"] == pytest.approx(0.25 / 8 * (1 - report.layers[0].density), rel=0.01)
    assert report.layers[0].density <= 0.5
    assert sum(saved.values()) == pytest.approx(1 - report.r_f)
    assert "saves 12% by adding in place of multiplying, 9% by subvectors, 2% by skipping zeros" in savings(report)
    assert savings(report).endswith("tables have 25% at V = 4.")
