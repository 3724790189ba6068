"""How much calibration reads, what it refuses, and the matching of gain and bias."""

import shutil
from itertools import repeat
from types import SimpleNamespace

import pytest
import torch
from networks import Residual, conv, error, fine, images
from torch import nn

from tabconv_pl import TabConvConfig, TabConvError, tabularize
from tabconv_pl.calibration import spool
from tabconv_pl.calibration.activations import activations_of
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.network.graph import trace
from tabconv_pl.pipeline.conversion import check_convertible


@pytest.mark.parametrize(("side", "given", "read"), [(8, None, 8192), (64, None, 2048), (160, None, 400), (8, 70, 70)])
def test_larger_pictures_need_fewer(side, given, read):
    endless = repeat(images(100, 1, side))
    calibration = calibrate(nn.Conv2d(1, 1, 1), endless, TabConvConfig(calibration_images=given, v=1, cache=True))
    assert sum(map(len, calibration.images.fitting)) == read


def test_the_room_for_activations_by_hand():
    model, x = nn.Sequential(conv(3, 8), conv(8, 16), conv(16, 2)), spool.Spool(True, images(10).split(4))
    # While the second layer runs, its input and its output both wait.
    assert activations_of(model, trace(model), x, ["1", "2"]).room == 10 * 64 * (8 + 16) * 4


@pytest.mark.parametrize(("cache", "remedy"), [(False, "TMPDIR"), (True, "unset cache")])
def test_without_room_no_activation_is_stored(monkeypatch, cache, remedy):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100_000, total=0))
    monkeypatch.setattr(spool, "available_memory", lambda: 100_000)
    with pytest.raises(TabConvError, match=f"Calibration needs.*{remedy}"):
        tabularize(Residual(), images(), TabConvConfig(cache=cache))


def test_a_picture_that_was_not_scaled_is_named_and_spoils_nothing(caplog):
    model, x, spoilt = Residual().eval(), images(seed=1), images()
    clean = error(tabularize(model, spoilt)(x), model(x))
    assert "far larger" not in caplog.text
    for count in (1, 32):
        spoilt = images()
        spoilt[100 : 100 + count] *= 255
        assert error(tabularize(model, spoilt)(x), model(x)) < 1.1 * clean
        assert f"{count} of the calibration images, first number 100" in caplog.text
    assert "two scales" not in caplog.text


@pytest.mark.parametrize(("factors", "warning"), [([1, 255], "on two scales"), ([0, 0], "are the same")])
def test_calibration_images_that_cannot_be_mended_are_pointed_out(factors, warning, caplog):
    x = images(64).abs() * torch.tensor(factors).repeat(32).view(-1, 1, 1, 1)
    calibrate(Residual(), x, TabConvConfig())
    assert warning in caplog.text


def test_matching_gives_each_output_the_originals_mean_and_deviation():
    model, x = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 4)), torch.randn(2048, 8)
    matched, plain = (tabularize(model, x, fine(k=3, refit=refit))(x) for refit in ("auto", False))
    wanted = torch.stack(torch.std_mean(model(x), 0))
    torch.testing.assert_close(torch.stack(torch.std_mean(matched, 0)), wanted, rtol=0, atol=1e-4)
    assert (plain.std(0) / wanted[0]).mean() < 0.95


class Counted(torch.utils.data.Dataset):
    reads = 0

    def __len__(self):
        return 8000

    def __getitem__(self, index):
        self.reads += 1
        return images(1, seed=index)[0]


@pytest.mark.parametrize("free", [3e6, 20e6], ids=["the images", "their activations"])
def test_what_will_not_fit_on_the_disk_is_refused_before_it_is_read(free, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=free, total=free))
    for convert in (tabularize, lambda model, data: check_convertible(model, data, TabConvConfig())):
        with pytest.raises(TabConvError, match=r"Calibration needs \d.*TMPDIR"):
            convert(Residual(), data := Counted())
        assert data.reads <= 256


def test_a_stream_leaves_some_of_the_disk_to_others(monkeypatch):
    written, write = [], spool.Spool._write
    monkeypatch.setattr(spool.Spool, "_write", lambda self, x: (write(self, x), written.append(x.nbytes))[0])
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1e6 - sum(written), total=1e7))
    with pytest.raises(TabConvError, match=r"nearly full.*TMPDIR"):
        tabularize(Residual(), repeat(images(64)))
    assert 0.7e6 < sum(written) <= 0.8e6
