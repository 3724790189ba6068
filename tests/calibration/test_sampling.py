"""Calibration draws from the whole data, with a seed."""

import logging
from itertools import count

import pytest
import torch
from networks import conv
from torch.utils.data import DataLoader, TensorDataset

from tabconv_pl import TabConvConfig
from tabconv_pl.calibration import sampling
from tabconv_pl.calibration.calibration import calibrate

NUMBERED = torch.arange(1000.0).view(-1, 1, 1, 1).expand(-1, 1, 4, 4) + 1000
FORMS = {
    "an array": lambda: NUMBERED.numpy(),
    "a labelled pair": lambda: (NUMBERED, torch.zeros(1000).long()),
    "a data set": lambda: TensorDataset(NUMBERED),
    "a loader": lambda: DataLoader(TensorDataset(NUMBERED), 64),
    "a shuffling loader": lambda: DataLoader(TensorDataset(NUMBERED), 64, shuffle=True),
    "a list of batches": lambda: list(NUMBERED.split(30)),
}


def drawn(data, wanted=100, seed=0):
    config = TabConvConfig(calibration_images=wanted, seed=seed, v=1)
    return [int(x[0, 0, 0]) - 1000 for batch in calibrate(conv(1, 2), data, config).images.fitting for x in batch]


def test_the_sample_is_spread_over_the_data_and_follows_the_seed():
    numbers = drawn(NUMBERED)
    assert len(set(numbers)) == 100
    assert {number // 100 for number in numbers} == set(range(10))
    assert numbers == drawn(NUMBERED) != drawn(NUMBERED, seed=1)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same_sample(form, monkeypatch):
    monkeypatch.setattr(sampling, "BYTES_AT_ONCE", 4000)
    assert drawn(FORMS[form]()) == drawn(NUMBERED)


def test_a_generator_is_mixed_even_if_all_of_it_is_used():
    assert drawn(iter(NUMBERED.split(30)), None) == drawn(NUMBERED, None) != list(range(1000))


def test_pictures_of_different_sizes_keep_to_their_own_batches():
    data = [torch.randn(3, 1, side, side) for side in (4, 5, 4, 6, 5)]
    fitting = calibrate(conv(1, 2), data, TabConvConfig(v=1)).images.fitting
    assert sorted(x.sum().item() for batch in fitting for x in batch) == sorted(x.sum().item() for y in data for x in y)


def test_an_endless_stream_is_cut_off_and_says_so(caplog):
    class Endless:
        def __iter__(self):
            return (NUMBERED[:100] + 100 * turn for turn in count())

    with caplog.at_level(logging.INFO, "tabconv_pl"):
        assert 5000 < max(drawn(Endless())) < 5700
    assert "only the first 5700 images" in caplog.text
