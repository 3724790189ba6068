"""Limits on cost, and the search for an accuracy budget."""

import numpy as np
import pytest
import torch
from networks import conv, error, images, table_layers
from scipy.stats import spearmanr
from torch import nn

from tabconv_pl import TabConvConfig, TabConvError, evaluate, search, tabularize
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.config import Search
from tabconv_pl.network.record import record_of
from tabconv_pl.outputs.classes import divergence
from tabconv_pl.pipeline import budget
from tabconv_pl.pipeline.conversion import fit
from tabconv_pl.pipeline.validation import validation_by
from tabconv_pl.plan import candidates, planners
from tabconv_pl.plan.planners import every_candidate, plan_from_settings
from tabconv_pl.support.batches import batches


def shapes(tables):
    return {name: (layer.layout.v, layer.k) for name, layer in table_layers(tables).items()}


@pytest.fixture(scope="module")
def trained():
    """A network with something to lose, and labelled images for calibration, validation and testing."""
    torch.manual_seed(0)
    model = nn.Sequential(conv(3, 32), nn.ReLU(), conv(32, 32), nn.ReLU(), conv(32, 32), nn.ReLU())
    model += nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 3))
    splits = [(x, x.mean((2, 3)).argmax(1)) for x in (images(2000, side=4, seed=seed) for seed in range(3))]
    optimizer = torch.optim.Adam(model.parameters(), 0.005)
    for x, y in zip(*(part.repeat(3, *[1] * (part.ndim - 1)).split(64) for part in splits[0]), strict=True):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y, label_smoothing=0.1).backward()
        optimizer.step()
    return model.eval(), splits[0][0][:512], *splits[1:]


@pytest.mark.parametrize(("preset", "r_f", "r_s"), [("accurate_tables", 0.4, 2), ("small_tables", 0.22, 0.6)])
def test_a_presets_limits_hold_and_are_used(trained, preset, r_f, r_s):
    model, data, _, test = trained
    report = evaluate(model, tabularize(model, data, preset), test)
    assert 0.85 < max(report.r_f / r_f, report.r_s / r_s) <= 1


def test_masking_takes_back_some_of_the_tables_that_the_limits_chose(trained):
    chosen, masked = (shapes(tabularize(*trained[:2], TabConvConfig(max_r_f=0.25, m=m))) for m in (0, 0.4))
    assert masked
    assert masked.items() < chosen.items()


def test_the_default_spends_its_prototypes_where_they_matter():
    class TwoBranches(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = nn.Linear(64, 512), nn.Linear(64, 512)

        def forward(self, x):
            return self.loud(x) + self.quiet(x) / 100

    model, x = TwoBranches(), torch.randn(2048, 64).relu()
    chosen, plain = (tabularize(model, x, TabConvConfig(exact_ends=False, k=k)) for k in (None, 16))
    (loud_v, loud_k), (quiet_v, quiet_k) = shapes(chosen).values()
    assert loud_k ** (1 / loud_v) > 2 * quiet_k ** (1 / quiet_v)
    assert error(chosen(x), model(x)) < error(plain(x), model(x)) / 2
    assert evaluate(model, chosen, x).r_s <= 3


def test_impossible_limits_name_the_least(trained):
    with pytest.raises(TabConvError, match=r"max_r_f=0.01.*r_f ≥ 0\.0"):
        tabularize(*trained[:2], TabConvConfig(max_r_f=0.01))


def test_the_budget_holds_on_new_images_and_the_settings_rebuild_the_model(trained):
    model, data, validation, test = trained
    tight, loose = (search(model, data, validation, ratio) for ratio in (0.97, 0.8))
    report, cheaper = evaluate(model, tight, test), evaluate(model, loose, test)
    assert (report.search["met"], cheaper.search["met"]) == (True, True)
    assert (report.r_a >= 0.97, cheaper.r_a >= 0.8) == (True, True)
    assert cheaper.r_f < report.r_f < 0.6
    assert report.r_s <= 1.5
    (chosen,) = (trial for trial in report.search["front"] if trial["chosen"])
    assert report.r_f <= chosen["r_f"] * 1.001  # a plan allows for other images having fewer zeros
    assert chosen["ratio"] == pytest.approx(evaluate(model, tight, validation).r_a)
    rebuilt = tabularize(model, data, TabConvConfig(layers=report.config["layers"]))
    assert torch.equal(rebuilt(test[0]), tight(test[0]))


def test_without_labels_the_budget_is_agreement_and_bytes_can_be_the_aim(trained):
    model, data, validation, test = trained
    config = TabConvConfig(layers={"2": "exact"})
    report = evaluate(model, search(model, data, validation[0], 0.85, minimise="bytes", trials=2, config=config), test)
    assert report.search["measure"] == "agreement"
    assert report.agreement >= 0.85
    assert report.r_s < 1
    assert report.layers[1].exact


def test_without_a_free_zero_a_trial_has_the_operations_that_are_then_counted(trained):
    model, data, validation, test = trained
    config = TabConvConfig(encoder="kmeans", entries="int8")
    report = evaluate(model, search(model, data[:128], validation, 0.8, trials=1, config=config), test[0][:64])
    assert report.search["front"][0]["r_f"] == pytest.approx(report.r_f, rel=0.001)


def candidates_for(model, data, config, timed=False):
    calibration = calibrate(model, data, config)
    with torch.no_grad():
        return calibration, every_candidate(calibration, config, plan_from_settings(calibration.probed, config), timed)


def test_the_predicted_harm_tracks_the_measured_divergence(trained):
    model, data, _, (x, _) = trained
    calibration, found = candidates_for(model, data, TabConvConfig())
    exact, pairs = {name: own[0].kind for name, own in found.of.items()}, []
    for name in ("2", "4", "8"):
        for candidate in found.of[name][1:]:
            if (candidate.settings["v"], candidate.settings["k"]) in (
                (1, 4),
                (1, 16),
                (2, 8),
                (2, 64),
                (4, 16),
                (8, 16),
            ):
                tables = fit(calibration, exact | {name: candidate.kind}).network
                pairs.append((candidate.harm, float(divergence(tables(x), model(x)).detach().mean())))
    predicted, measured = np.array(pairs).T
    assert measured.max() > 30 * measured.min()
    assert spearmanr(predicted, measured).statistic > 0.9
    assert (np.abs(np.log(predicted / measured)) < np.log(2)).all()


@pytest.mark.parametrize("target", ["avx2", "avx512_vnni", "neon"])
@pytest.mark.parametrize(
    ("settings", "tried", "quicker"),
    [
        ({}, [(4, 256), (4, 32)], {"k": 32}),  # the same rows, of a table that stays in the cache
        ({"encoder": "kmeans", "entries": "int8"}, [(4, 16)], {"entries": "narrow"}),  # more rows are added as bytes
    ],
)
def test_the_latency_search_picks_the_quicker_of_two_forms(monkeypatch, target, settings, tried, quicker):
    """Both are all but lossless here, and operations do not tell them apart. benchmarks/target_costs.py times them."""
    monkeypatch.setattr(planners, "SHAPES", tried)
    monkeypatch.setattr(planners, "FINE_SHAPES", [])
    monkeypatch.setattr(candidates, "LARGEST_R_S", 100)
    model, x = nn.Sequential(nn.Conv2d(64, 64, 3)), (torch.rand(64, 64, 14, 14) < 0.5).float()
    config = TabConvConfig(target=target, outputs="logits", **settings)
    assert len(candidates_for(model, x[:32], config, timed=True)[1].of["0"]) == 3  # with the exact layer
    record = record_of(search(model, x[:32], x[32:], 0.8, minimise="latency", max_r_s=None, trials=1, config=config))
    assert record.config["layers"]["0"].items() >= quicker.items()
    assert record.search["front"][0]["latency"] < 1


def test_a_budget_that_cannot_be_shown_gives_the_nearest_and_says_so(trained):
    model, data, (x, y), _ = trained
    with pytest.warns(UserWarning, match="No table model met.*40 validation images"):
        record = record_of(tables := search(model, data, (x[:40], y[:40]), 0.999, trials=2)).search
    assert table_layers(tables)
    assert not record["met"]
    assert max(record["front"], key=lambda trial: (trial["lower_bound"], trial["chosen"]))["chosen"]


def test_the_margin_covers_the_true_ratio_95_times_in_100():
    """Images carry both answers: of the original's 80% it loses 6 points and gains 2, so it keeps 0.95."""
    model, tables = nn.Linear(2, 1, bias=False), nn.Linear(2, 1, bias=False).requires_grad_(False)
    model.weight.data, tables.weight.data = torch.eye(2).split(1)
    answers, shares = torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]]), torch.tensor([0.74, 0.06, 0.02, 0.18])
    calibration = calibrate(model, torch.randn(16, 2), TabConvConfig())
    draws = (answers[shares.multinomial(256, replacement=True)] for _ in range(500))
    scores = [validation_by(calibration, (x, torch.ones(256).long()), cache=True).score(tables) for x in draws]
    assert np.mean([score.ratio for score in scores]) == pytest.approx(0.95, abs=0.003)
    assert np.mean([score.lower_bound <= 0.95 for score in scores]) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(("config", "remedy"), [(TabConvConfig(m=0.2), "Use M=0"), ("paper", "needs the pixel layout")])
def test_a_search_refuses_masking_and_other_layouts(trained, config, remedy):
    with pytest.raises(TabConvError, match=remedy):
        search(trained[0], trained[1][:32], trained[1][32:100], config=config)


def test_validation_images_must_be_new(trained):
    with pytest.raises(TabConvError, match="also calibration images"):
        search(trained[0], trained[1][:32], trained[1][:100])


def test_an_interrupted_search_keeps_its_trials(trained, tmp_path, monkeypatch):
    model, data, validation, _ = trained
    calibration, fits = calibrate(model, data[:128], config := TabConvConfig()), []

    def counted(*arguments):
        fits.append(None)
        if len(fits) == 2:
            raise KeyboardInterrupt
        return fit(*arguments)

    def trials_and_fits(images):
        settings, before = Search(min_accuracy_ratio=0.8, trials=2), len(fits)
        return budget.search_calibrated(calibration, images, config, settings, tmp_path)[2], len(fits) - before

    monkeypatch.setattr(budget, "fit", counted)
    with pytest.raises(KeyboardInterrupt):
        trials_and_fits(validation)
    (journal,) = tmp_path.iterdir()
    journal.write_text(journal.read_text().replace('"latency": 0.0', '"latency": 7'))  # so that it can be recognised
    trials, _ = trials_and_fits(validation)
    assert [trial.latency for trial in trials] == [7, 0]
    assert trials_and_fits(validation) == (trials, 1)  # only the best is fitted again
    as_many_others = [(x.flip(-1), y) for x, y in batches(validation, torch.device("cpu"))]
    assert trials_and_fits(as_many_others)[0][0].latency == 0
