"""What outputs mean: how that is decided, and that every figure follows it."""

import logging

import pytest
import torch
from networks import Net, conv, fine, images, norm
from torch import nn
from torch.nn import functional

from tabconv_pl import TabConvConfig, TabConvError, evaluate, search, tabularize
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.network.record import record_of
from tabconv_pl.retrain.student import distillation_loss

pytestmark = pytest.mark.filterwarnings("ignore:The table model may be much worse")

COARSE = fine(v=2, k=8, refit=False)


def vectors(outputs, end=lambda x: x):
    body = nn.Sequential(conv(3), nn.ReLU(), nn.Flatten(), nn.Linear(512, outputs))
    return Net(lambda n, x: end(8 * n.body(x)), body=body)


def maps(outputs, end=lambda x: x):
    return Net(lambda n, x: end(n.body(x)), body=nn.Sequential(conv(3), nn.ReLU(), conv(8, outputs)))


def boxes_and_scores(x):
    return torch.cat([640 * x[:, :4].sigmoid(), x[:, 4:].sigmoid()], 1).flatten(2)


def outputs_of(model, data, **settings):
    return calibrate(model, data, TabConvConfig(**settings)).outputs


NETWORKS = {
    "a classifier": (lambda: vectors(10), ["logits"]),
    "a segmenter": (lambda: maps(5), ["logits"]),
    "log-probabilities": (lambda: vectors(10, lambda x: x.log_softmax(1)), ["logits"]),
    "a softmax": (lambda: vectors(10, lambda x: x.softmax(1)), ["probabilities"]),
    "one logit": (lambda: vectors(1, lambda x: x[:, 0]), ["scores"]),
    "tags": (lambda: vectors(6, torch.sigmoid), ["scores"]),
    "a mask": (lambda: maps(1, torch.sigmoid), ["scores"]),
    "unit vectors": (lambda: vectors(16, functional.normalize), ["embeddings"]),
    "a projection": (lambda: vectors(128, lambda x: x / 8), ["embeddings"]),
    "pooled features": (
        lambda: nn.Sequential(conv(3, 64), norm(64), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()),
        ["embeddings"],
    ),
    "a denoiser": (lambda: maps(3, torch.sigmoid), ["values"]),
    "super-resolution": (lambda: maps(12, nn.PixelShuffle(2)), ["values"]),
    "an age": (lambda: vectors(1, lambda x: 40 + x), ["values"]),
    "a detector's head": (lambda: maps(9, boxes_and_scores), ["values"]),
    "the same with its columns last": (lambda: maps(9, lambda x: boxes_and_scores(x).mT), ["values"]),
    "several": (lambda: vectors(10, lambda x: {"a": x, "b": x.sigmoid(), "c": x.argmax(1)}), ["logits", "scores"]),
}


@pytest.mark.parametrize("case", NETWORKS)
def test_auto_decides_from_evidence_and_says_so(case, caplog):
    make, names = NETWORKS[case]
    with caplog.at_level(logging.INFO, "tabconv_pl"):
        outputs = outputs_of(make(), images(64))
    assert [meaning.name for meaning in outputs.meanings.values()] == names
    assert f"The outputs are read as {names[0]} (" in caplog.text


@pytest.mark.parametrize("case", NETWORKS)
def test_directions_have_the_curvature_of_the_divergence(case):
    """So a small error in the output moves them by twice its divergence, squared and on average."""
    model, x = NETWORKS[case][0]().eval(), images(64)
    outputs, other = outputs_of(model, x), x + 0.02 * images(64, seed=1)
    moves = []
    for seed in range(30):
        (ends, directions), (moved, _) = (outputs.directions(model(y), 64, seed) for y in (x, other))
        moves.append(sum(((b - a) * d).reshape(64, -1).sum(1) for a, b, d in zip(ends, moved, directions, strict=True)))
    expected = outputs.divergences(model(other), model(x)).mean()
    assert torch.cat(moves).square().mean().item() / 2 == pytest.approx(expected.item(), rel=0.2)


def test_probabilities_give_the_figures_of_their_logits():
    model, x = vectors(10), images(64)
    of_logits = evaluate(model, tables := tabularize(model, x, COARSE), x)
    model.function = tables.function = vectors(10, lambda x: x.softmax(1)).function
    report = evaluate(model, tables, x)
    assert of_logits.kl > 0.01
    assert (report.kl, report.agreement) == pytest.approx((of_logits.kl, of_logits.agreement), rel=1e-4)


@pytest.mark.parametrize(
    ("labels", "end", "border"), [(1, torch.sigmoid, 0.5), (4, torch.sigmoid, 0.5), (4, torch.clone, 0)]
)
def test_independent_scores_count_each_label(labels, end, border):
    model, x = vectors(labels, end).eval(), images(128)
    tags, tables = (model(x + images(128, seed=1)) > border).float(), tabularize(model, x, COARSE)
    report, ours, theirs = evaluate(model, tables, [(x, tags)]), tables(x) > border, model(x) > border
    by_hand = [(a == b).float().mean().item() for a, b in ((theirs, tags), (ours, tags), (ours, theirs))]
    assert [report.baseline_accuracy, report.accuracy, report.agreement] == pytest.approx(by_hand)
    assert report.agreement < 0.99


def test_a_budget_holds_for_one_probability():
    model, x = vectors(1, torch.sigmoid).eval(), images(1500)
    tables = search(model, x[:300], x[300:900], 0.95, max_r_s=None)
    assert ((tables(x[900:]) > 0.5) == (model(x[900:]) > 0.5)).float().mean() > 0.93


def test_embeddings_are_judged_by_their_nearest_neighbours():
    model, x = vectors(16, functional.normalize).eval(), images(100)
    tables = tabularize(model, x, COARSE)
    report = evaluate(model, tables, [(x, torch.arange(100) % 3)])
    theirs, ours = (torch.cdist(n(x), n(x)).argsort(1)[:, 1] for n in (model, tables))
    assert (report.outputs, report.kl, report.accuracy) == (["embeddings"], None, None)
    assert report.agreement == pytest.approx((ours == theirs).float().mean().item())
    assert report.agreement < 0.9
    record = record_of(search(model, x, images(200, seed=1), 0.5, trials=2, max_r_s=None)).search
    assert "neighbours" in record["measure"]


def test_columns_of_different_scales_each_count():
    model, x = maps(9, boxes_and_scores).eval(), images(64)
    outputs, expected = outputs_of(model, x), model(x).detach()
    ruined = torch.cat([expected[:, :4], expected[:, 4:].roll(1, 0)], 1)
    assert outputs.divergences(ruined, expected).item() == pytest.approx(2 * 5 / 9, rel=0.25)
    assert outputs.similarities(ruined, expected, 64).mean() < 0.6
    assert distillation_loss(outputs, ruined, expected, None) > 0.5


def test_the_setting_overrules_the_evidence_for_each_output():
    model, x = vectors(10, lambda x: (x, x, x)), images(32)
    tables = tabularize(model, x, fine(outputs=["ignore", "Values", "scores"]))
    assert evaluate(model, tables, x).outputs == ["values", "scores"]
    assert evaluate(model, tables, x, outputs="embeddings").outputs == ["embeddings"] * 3


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("logit", "logits"),
        (["logits", "values"], "2 meanings for 1 outputs"),
        ("probabilities", "runs from -"),
        ("ignore", "ignores every output"),
    ],
)
def test_impossible_meanings_are_refused(setting, cause):
    with pytest.raises(TabConvError, match=cause):
        tabularize(vectors(10), images(16), TabConvConfig(outputs=setting))


def test_a_picture_and_its_residual_bear_the_same_error():
    clean, noise = images(32, 1), 0.4 * images(32, 1, seed=1)
    bearable = []
    for wanted in (clean, noise):
        model = Net(lambda n, x, y=wanted: 0 * n.a(x) + y[: len(x)], a=conv(1, 1))
        meaning = calibrate(model, clean + noise, TabConvConfig(), in_order=True).outputs.first
        bearable.append(meaning.limit * wanted.var().item())
    assert bearable == pytest.approx([4e-4, 4e-4], rel=0.1)
