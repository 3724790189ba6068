"""Per-layer settings, their choice, and the search for an accuracy budget."""

from itertools import product
from types import SimpleNamespace

import pytest
import torch
from networks import Residual, conv, error, fine, images
from torch import nn

from tabconv_pl import TabConvConfig, TabConvError, evaluate, search, tabularize
from tabconv_pl.batches import batches
from tabconv_pl.budget.choice import choose_forms
from tabconv_pl.budget.forms import Form, LayerForms
from tabconv_pl.budget.search import Searcher
from tabconv_pl.budget.validation import _score
from tabconv_pl.calibration.sensitivity import sensitivities
from tabconv_pl.config import Search
from tabconv_pl.network.blueprint import blueprint_of, table_layers
from tabconv_pl.network.logits import divergence
from tabconv_pl.pipeline.reading import calibrate


def shapes(tables):
    return {name: (layer.layout.v, layer.k) for name, layer in table_layers(tables).items()}


def test_a_name_beats_a_longer_pattern_which_beats_a_shorter():
    layers = {"conv1": {"v": 4}, "conv*": {"k": 4}, "*": {"K": 8}, "down": "Exact", "fc": {}}
    tables = tabularize(Residual(), images(), TabConvConfig(layers=layers))
    assert shapes(tables) == {"conv1": (4, 16), "conv2": (2, 4), "fc": (2, 16)}
    assert blueprint_of(tables).notes == {"stem.0": "first layer", "down.0": "per-layer setting"}


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ({"conv3": "exact"}, "'conv3'.*matches no.*Did you mean"),
        ({"bn*": "exact"}, "matches no"),
        ({"conv1": {"k": 1}}, "for 'conv1': K=1"),
        ({"conv1": {"entires": "int8"}}, "Did you mean 'entries'"),
        ({"conv1": 4}, "Write exact"),
        (["conv1"], "Map names"),
    ],
)
def test_a_wrong_override_is_named(layers, cause):
    with pytest.raises(TabConvError, match=cause):
        tabularize(Residual(), images(8), TabConvConfig(layers=layers))


def test_sensitivity_predicts_the_divergence_that_noise_causes():
    model, x = Residual().eval(), images(4096)
    with torch.no_grad():
        measured = sensitivities(model, ["conv2"], enumerate(x.split(1024)), 0)["conv2"]
        clean, deviations = model(x), torch.linspace(0, 0.1, 8)
        model.conv2.register_forward_pre_hook(lambda _, a: a[0] + torch.randn_like(a[0]) * deviations[:, None, None])
        assert float(divergence(model(x), clean).mean()) == pytest.approx(float(measured @ deviations**2), rel=0.1)


def test_balancing_gives_a_subspace_to_each_channel_that_matters():
    model, x = nn.Sequential(nn.Linear(8, 32)), torch.randn(2048, 8) * torch.tensor([1.0] * 4 + [0.01] * 4)
    plain, balanced = (tabularize(model, x, fine(v=2, k=16, balance_channels=on)) for on in (False, True))
    # For a normal distribution, 4 bits leave a tenth of the deviation; 2 bits each for a pair leave a third.
    assert error(balanced(x), model(x)) == pytest.approx(0.1, abs=0.02)
    assert error(plain(x), model(x)) == pytest.approx(0.33, abs=0.03)


def test_the_choice_is_the_best_of_all_combinations():
    of = {name: [Form({"k": k}, *torch.rand(3).tolist()) for k in range(5)] for name in "abcd"}
    feasible = [
        x for x in product(*of.values()) if sum(o.r_f for o in x) <= 1.4 - 0.1 and sum(o.r_s for o in x) <= 1.8 - 0.2
    ]
    found = choose_forms(SimpleNamespace(of=of, fixed_r_f=0.1, fixed_r_s=0.2), "damage", r_f=1.4, r_s=1.8)
    assert found.damage == pytest.approx(min(sum(form.damage for form in x) for x in feasible), rel=0.003)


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


@pytest.mark.parametrize(("preset", "r_f", "r_s"), [("accurate", 0.4, 2), ("small", 0.22, 0.6)])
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
    assert chosen["r_f"] == pytest.approx(report.r_f, rel=0.06)  # the share of zeros is estimated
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


@pytest.mark.parametrize(
    ("settings", "entries"), [({}, {"compact"}), ({"encoder": "kmeans", "entries": "int8"}, {"int8", "narrow"})]
)
def test_latency_is_measured_for_each_option(trained, settings, entries):
    model, data, *_ = trained
    calibration = calibrate(model, data[:64], config := TabConvConfig(**settings))
    forms = LayerForms(calibration, config, timed=True).of["2"]
    assert all(form.latency > 0 for form in forms)
    assert {form.settings["entries"] for form in forms[1:]} == entries


def test_a_budget_that_cannot_be_shown_gives_the_nearest_and_says_so(trained):
    model, data, (x, y), _ = trained
    with pytest.warns(UserWarning, match="No table model met.*40 validation images"):
        record = blueprint_of(tables := search(model, data, (x[:40], y[:40]), 0.999, trials=2)).search
    assert table_layers(tables)
    assert not record["met"]
    assert max(record["front"], key=lambda trial: (trial["lower_bound"], trial["chosen"]))["chosen"]


def test_the_margin_by_hand():
    # 1,000 images: both right on 800, only the original on 30, only the tables on 10.
    score = _score(810, 830, 810, 800, 830)
    scatter = 800 * (1 - 81 / 83) ** 2 + 30 * (81 / 83) ** 2 + 10
    assert score.lower_bound == pytest.approx(81 / 83 - 1.645 * (scatter + 1) ** 0.5 / 830)


@pytest.mark.parametrize(("config", "remedy"), [(TabConvConfig(m=0.2), "Use M=0"), ("paper", "needs the pixel layout")])
def test_a_search_refuses_masking_and_other_layouts(trained, config, remedy):
    with pytest.raises(TabConvError, match=remedy):
        search(trained[0], trained[1][:32], trained[1][32:100], config=config)


def test_validation_images_must_be_new(trained):
    with pytest.raises(TabConvError, match="also calibration images"):
        search(trained[0], trained[1][:32], trained[1][:100])


def test_an_interrupted_search_keeps_its_trials(trained, tmp_path, monkeypatch):
    model, data, validation, _ = trained
    calibration, tried, real = calibrate(model, data[:128], config := TabConvConfig()), [], Searcher._try

    def attempt(self, choice):
        tried.append(len(self.trials))
        if tried == [0, 1]:
            raise KeyboardInterrupt
        return real(self, choice)

    monkeypatch.setattr(Searcher, "_try", attempt)
    arguments = (calibration, validation, config, Search(min_accuracy_ratio=0.8, trials=2), tmp_path)
    with pytest.raises(KeyboardInterrupt):
        Searcher(*arguments).run()
    assert len(blueprint_of(Searcher(*arguments).run().tables).search["front"]) == 2
    assert tried == [0, 1, 1]
    assert len(Searcher(*arguments).trials) == 2
    as_many_others = [(x.flip(-1), y) for x, y in batches(validation, torch.device("cpu"))]
    assert Searcher(calibration, as_many_others, *arguments[2:]).trials == []
