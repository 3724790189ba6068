"""A quick subset of benchmarks/architectures.py."""

import runpy

import pytest
from networks import images
from paths import ROOT

from tabconv_pl import TabConvConfig

SCRIPT = runpy.run_path(str(ROOT / "benchmarks" / "architectures.py"))


@pytest.mark.parametrize("name", ["squeezenet1_1", "shufflenet_v2_x0_5", "mobilenet_v3_small"])
def test_a_torchvision_network_converts_saves_loads_and_compiles(name):
    x = images(20, side=32)
    result = SCRIPT["checked"](SCRIPT["network_named"](name, x), x[:16], x[16:], TabConvConfig(k=8, refit=False))
    assert result["tables"] > result["layers"] / 3
    assert result["loaded"] < 1e-5
    assert result["compiled"] < 1e-3 < result["original"]
