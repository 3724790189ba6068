import pytest

from tabconv_pl.benchmark.contest import FLOAT32, _accurate


# 99% of 0.9 is 0.891, and the standard error is 0.015 on 400 images and 0.003 on 10,000.
@pytest.mark.parametrize(
    ("accuracies", "images", "admitted"),
    [
        ({"slow": 0.9, "quick": 0.88, "broken": 0.87}, 400, ["slow", "quick"]),
        ({"slow": 0.9, "quick": 0.88, "broken": 0.87}, 10_000, ["slow"]),
        ({"nearest": 0.5, "broken": 0.4}, 400, ["nearest"]),
    ],
)
def test_a_peer_loses_a_setting_only_to_more_than_chance(accuracies, images, admitted):
    assert list(_accurate(dict.fromkeys(accuracies), {FLOAT32: 0.9} | accuracies, images)) == admitted
