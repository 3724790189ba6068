"""A preset keeps the quality or says that it has not, whatever the network does."""

import warnings

import pytest
import torch
from networks import Net, Residual, conv, images, int8_layers, table_layers
from torch import nn

from tabconv_pl import TabConvConfig, compile, evaluate, load, save, tabularize
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.calibration.images import digests
from tabconv_pl.kinds import Int8
from tabconv_pl.network.record import record_of
from tabconv_pl.pipeline.conversion import fit
from tabconv_pl.support.batches import Batch


def restorer(width=16):
    body = [conv(3, width), nn.PReLU(), conv(width, width), nn.ReLU(), conv(width, width), nn.ReLU(), conv(width, 3)]
    return Net(lambda n, x: x + 8 * n.body(x), body=nn.Sequential(*body)).eval()


def relative_error(tables, model):
    x = images(64, seed=1)
    return ((tables(x) - model(x)).square().mean() / model(x).var()).item()


@pytest.mark.parametrize("preset", ["tables", "masked_tables", "fastest", "accurate_tables"])
@pytest.mark.parametrize("width", [16, 25])
def test_a_preset_upgrades_layers_until_new_pictures_are_within_the_limit(preset, width):
    model, x = restorer(width), images(48)
    with warnings.catch_warnings(action="error"):
        tables = tabularize(model, x, preset)
    assert relative_error(tables, model) < 5e-4
    assert "On 8 held-out images" in record_of(tables).quality
    assert int8_layers(tables)
    assert compile(tables, x).in_pytorch == {}


def test_more_tolerance_keeps_more_tables():
    model, x = restorer(), images(48)
    usual, tolerant = (tabularize(model, x, TabConvConfig(tolerance=factor)) for factor in (1, 1000))
    assert relative_error(tolerant, model) > 4 * relative_error(usual, model)
    assert len(table_layers(tolerant)) == 2 > len(table_layers(usual))
    assert "it was" in record_of(usual).quality
    assert "it was" not in record_of(tolerant).quality


@pytest.mark.parametrize(
    "config",
    [
        TabConvConfig(k=8),
        TabConvConfig(max_r_f=0.3, max_r_s=2),
        TabConvConfig(layers={"body.2": {"v": 4, "k": 4}}),
        TabConvConfig.preset("paper", k=16, m=0),
    ],
)
def test_fixed_settings_are_obeyed_with_a_warning(config):
    with pytest.warns(UserWarning, match="much worse than the original.*over the limit"):
        tables = tabularize(restorer(), images(48), config)
    assert "body.2" in table_layers(tables)


def test_a_layer_that_is_set_to_int8_stays_so_and_gets_all_its_bits():
    model, x = restorer(), images(48)
    usual, strict = (
        tabularize(model, x, TabConvConfig(layers={"*": "int8"}, tolerance=times)) for times in (100, 0.01)
    )
    bits = [[layer.input_bits for layer in int8_layers(tables).values()] for tables in (usual, strict)]
    assert (bits[0], len(bits[1]), max(bits[1])) == ([7] * 4, 4, 8)
    assert relative_error(strict, model) < relative_error(usual, model) / 2


def test_a_network_within_the_limit_is_left_as_planned_and_its_file_says_so(tmp_path):
    model, x = Residual().eval(), images()
    tables = tabularize(model, x)
    assert not int8_layers(tables)
    save(tables, tmp_path / "model.safetensors")
    quality = evaluate(model, load(tmp_path / "model.safetensors", model), x[:4]).quality
    assert "On 42 held-out images the KL is" in quality
    assert quality.endswith("within the limit of 0.032.")


@pytest.mark.parametrize(("count", "warned"), [(32, True), (200, False)])
def test_too_few_images_to_be_sure_are_pointed_out(count, warned, caplog):
    tabularize(Residual(), images(count))
    assert any(x.levelname == "WARNING" and "rare failure" in x.message for x in caplog.records) == warned


@pytest.mark.parametrize(("count", "reach"), [(32, 2), (200, 1)])
def test_full_int8_clips_nothing_that_it_saw_and_has_headroom_where_that_was_little(count, reach):
    model, x = nn.Sequential(nn.Linear(16, 8)), torch.rand(count, 16)
    x[:, 0] *= 100 * (torch.arange(count) % 8 == 0)
    calibration = calibrate(model, x, TabConvConfig())
    layer = fit(calibration, {"0": Int8().unclipped()}).network[0]
    peaks = torch.cat(list(calibration.images.fitting)).amax(0)
    assert (reach * peaks * layer.input_scales).max() < 260


@pytest.mark.parametrize(("count", "wanted", "fitted", "held_out"), [(60, None, 50, 10), (900, 100, 100, 256)])
def test_the_images_that_measure_are_not_fitted_on(count, wanted, fitted, held_out):
    found = calibrate(Residual(), images(count), TabConvConfig(calibration_images=wanted)).images
    parts = (torch.cat(list(batches)) for batches in (found.fitting, *found.measuring_batches()))
    first, second = (set(digests(Batch(x, None))) for x in parts)
    assert (len(first), len(second), first & second) == (fitted, held_out, set())
