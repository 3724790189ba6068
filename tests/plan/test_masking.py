import pytest
import torch
from networks import Residual, error, fine, images, table_layers
from torch import nn
from torchvision.models.resnet import BasicBlock

from tabconv_pl import TabConvConfig, TabConvError, evaluate, tabularize
from tabconv_pl.calibration.sampling import seeded_order
from tabconv_pl.network.record import record_of
from tabconv_pl.plan.masking import LayerScores
from tabconv_pl.scoring import HarmPerOperation, Scorer, SimilarityDrop, Unit


class Fixed(Scorer):
    def __init__(self, *values):
        self.values = values

    def scores(self, units):
        self.names = [unit.name for unit in units]
        return self.values


def coarse(**changes):
    return fine(v=2, k=4, refit=False, calibration_images=256, **changes)


def masked(tables):
    return [name for name, note in record_of(tables).notes.items() if note == "masked"]


def test_the_papers_rule_by_hand():
    units = [Unit("", similarity, 1) for similarity in (0.5, 0.25, 0.375, 0.125)]
    assert SimilarityDrop().scores(units) == [0, 0.25, -0.125, 0.25]


@pytest.mark.parametrize(("m", "count"), [(0.1, 0), (0.25, 1), (0.45, 2), (1, 4)])
def test_the_largest_drops_on_images_not_fitted_are_masked(m, count):
    model, x = Residual(), images(512)
    layers = evaluate(model, tabularize(model, x, coarse()), x[seeded_order(512, 0)[256:]]).layers
    drops = {after.name: before.s_c - after.s_c for before, after in zip(layers, layers[1:], strict=False)}  # noqa: RUF007
    tables = tabularize(model, x, coarse(m=m, scorer="drop"))
    assert set(masked(tables)) == set(sorted(drops, key=drops.get, reverse=True)[:count])
    assert "stem.0" in table_layers(tables)
    report = evaluate(model, tables, x[:4])
    assert [layer.s_c_unmasked for layer in report.layers] == pytest.approx([layer.s_c for layer in layers], abs=1e-5)


def test_accuracy_rises_with_m_until_the_default_preset_is_exact():
    model, x = Residual().eval(), images(seed=1)
    errors = [error(tabularize(model, images(), TabConvConfig(m=m))(x), model(x)) for m in (0, 0.6, 1)]
    assert errors[0] > errors[1] > 1e-4 > errors[2]


def test_later_tables_are_refitted_on_their_new_inputs():
    model = Residual()
    before = tabularize(model, images(), coarse())
    after = tabularize(model, images(), coarse(m=0.25, scorer=Fixed(9, 0, 5, 0, 0)))
    assert masked(after) == ["conv2"]
    assert torch.equal(after.conv1.table, before.conv1.table)
    assert not torch.equal(after.down[0].table, before.down[0].table)


def test_blocks_are_masked_whole():
    model = nn.Sequential(nn.Conv2d(3, 8, 1), nn.Sequential(BasicBlock(8, 8), BasicBlock(8, 8)), nn.Conv2d(8, 4, 1))
    scorer = Fixed(9, 1, 2, 0)
    tables = tabularize(model, images(), coarse(m=1 / 3, mask_unit="block", scorer=scorer))
    assert scorer.names == ["0", "1.0", "1.1", "2"]
    assert masked(tables) == ["1.1.conv1", "1.1.conv2"]


def test_mistakes_are_named():
    with pytest.raises(TabConvError, match="M=40 is impossible"):
        TabConvConfig(m=40)
    with pytest.raises(TabConvError, match="must give 5 finite numbers"):
        tabularize(Residual(), images(), coarse(m=0.5, scorer=Fixed(1, 2)))


def test_the_paper_preset_has_none_of_our_additions():
    config = TabConvConfig.preset("Paper")
    assert (config.s, config.k, config.m, config.calibration_images, config.refit) == (8, 8192, 0.4, 1000, False)
    model = Residual().eval()
    layers = table_layers(tabularize(model, images(), TabConvConfig.preset("paper", k=32, m=0, refit_last_layer=False)))
    assert list(layers) == ["stem.0", "conv1", "conv2", "down.0", "fc"]
    assert {(x.layout.name, x.layout.s, x.entries, x.bias) for x in layers.values()} == {("im2col", 8, "float32", None)}
    # Plain k-means and the original weights: the table is prototypes times weights, and the bias.
    fc = layers["fc"]
    expected = fc.coder.directions @ model.fc.weight.T.unflatten(0, (8, -1))
    torch.testing.assert_close(fc.table[0].sum(0), expected.sum(0) + model.fc.bias)


def divergence(tables, model, x):
    return torch.nn.functional.kl_div(
        tables(x).log_softmax(1), model(x).log_softmax(1), log_target=True, reduction="batchmean"
    ).item()


def test_the_layers_harms_add_up_to_the_divergence():
    model, x = Residual().eval(), images(256, seed=1)
    tables = tabularize(model, images(), fine(v=2, k=16, refit=False))
    harms = evaluate(model, tables, x).harms()
    assert len(harms) == 5
    assert sum(harms.values()) == pytest.approx(divergence(tables, model, x), rel=0.25)


@pytest.mark.parametrize("name", ["stem.0", "conv2", "fc"])
def test_the_only_table_has_all_the_harm(name):
    model, x = Residual().eval(), images(256, seed=1)
    others = dict.fromkeys({"stem.0", "conv1", "conv2", "down.0", "fc"} - {name}, "exact")
    tables = tabularize(model, images(), fine(v=2, k=16, refit=False, layers=others))
    assert evaluate(model, tables, x).harms() == {name: pytest.approx(divergence(tables, model, x), rel=0.1)}


def test_our_rule_by_hand(caplog):
    units = [Unit("", 0.5, 10, 1.0), Unit("", 0.25, 2, 0.5), Unit("", 0.25, 4)]
    assert HarmPerOperation().scores(units) == [0.1, 0.25, 0]
    assert HarmPerOperation().scores([Unit("", 0.5, 1), Unit("", 0.25, 1)]) == [0, 0.25]
    assert "by the drop in S_C" in caplog.text


@pytest.mark.parametrize("spoilt", ["0", "2", "4"])
def test_our_rule_masks_the_one_coarse_table_even_if_it_is_the_first(spoilt):
    model = nn.Sequential(*(x for _ in range(3) for x in (nn.Linear(8, 8), nn.ReLU())))[:-1]
    x = torch.randn(1024, 8)
    tables = tabularize(model, x, fine(v=1, k=64, m=1 / 3, calibration_images=768, layers={spoilt: {"v": 8, "k": 2}}))
    assert masked(tables) == [spoilt]
    assert next(iter(evaluate(model, tables, x).harms())) == spoilt


def test_masking_by_operations_stays_within_its_share_and_scores_again_after_each_step(monkeypatch):
    model, scored = nn.Sequential(*(nn.Conv2d(8, 8, 3, padding=1) for _ in range(10))), []

    def in_a_fixed_order(calibration, tables):
        scored.append(10 - len(left := table_layers(tables)))
        harms = {name: 10 + (int(name) if len(scored) % 2 else -int(name)) for name in left}
        return LayerScores(dict.fromkeys(map(str, range(10)), 1.0), harms, [])

    monkeypatch.setattr("tabconv_pl.pipeline.conversion.score_layers", in_a_fixed_order)
    tables = tabularize(model, images(64, 8), fine(k=4, m=0.55, mask_unit="operations"))
    assert scored == [0, 1, 2, 4]  # after the steps to 0.15, 0.2 and 0.4
    assert list(table_layers(tables)) == ["2", "3", "4", "5", "6"]


@pytest.mark.filterwarnings("ignore:The table model may be much worse")
@pytest.mark.parametrize(("m", "left"), [(0.9, ["0", "2"]), (1, [])])
def test_what_is_left_of_the_operations_does_not_go_to_a_layer_that_helps(monkeypatch, m, left):
    model = nn.Sequential(nn.Conv2d(8, 8, 3, padding=1), nn.Conv2d(8, 8, 3, padding=1), nn.Conv2d(8, 8, 1))
    scores = LayerScores(dict.fromkeys("012", 1.0), {"0": 1.0, "1": 2.0, "2": 0.0}, [])
    monkeypatch.setattr("tabconv_pl.pipeline.conversion.score_layers", lambda *args: scores)
    config = fine(k=4, m=m, mask_unit="operations", exact_if_cheaper=False)
    assert list(table_layers(tabularize(model, images(64, 8), config))) == left
