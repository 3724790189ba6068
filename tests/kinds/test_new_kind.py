"""A kind that the package has never heard of needs one file, this one, and one line of registration."""

from dataclasses import dataclass

import numpy as np
import onnxruntime
import pytest
from networks import conv, error, images
from torch import nn

import tabconv_pl
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.kinds import KINDS, Converted, Exact
from tabconv_pl.kinds.base import Cost
from tabconv_pl.layers import ConvertedLayer, Window
from tabconv_pl.pipeline.conversion import finish, fit
from tabconv_pl.runtime import Session


class HalfLayer(ConvertedLayer):
    def __init__(self, window, half_weight, bias):
        super().__init__(window, half_weight.shape[1], len(half_weight), half_weight=half_weight, bias=bias)

    def in_pytorch(self, x):
        return self.window.convolve(x, self.half_weight.float(), self.bias)


@dataclass(frozen=True)
class Half(Converted):
    """The weights are stored in 16 bits."""

    name = "half"
    layer_type = HalfLayer

    def cost(self, layer, density=1.0):
        return Cost(Exact().cost(layer).operations, layer.module.weight.nbytes // 2)

    def cycles(self, costs, layer, density, signed):
        return costs.float32(1)

    @staticmethod
    def measured(layer, density):
        return {"operations": 2 * layer.usage.output_values * layer.module.half_weight[0].numel() // layer.images}

    def fit(self, data):
        dense = data.layer.module
        return HalfLayer(Window.of(dense), dense.weight.half(), dense.bias.clone()).eval(), None

    @staticmethod
    def describe(layer):
        return {}

    @staticmethod
    def restore(window, description, tensors):
        return HalfLayer(window, **tensors)

    @staticmethod
    def lower(layer, graph, x, compact=False):
        sums = graph.add("convolution", x, weight=layer.half_weight.flatten(2), **layer.window.attributes())
        return graph.affine(sums, bias=layer.bias)


def test_it_is_fitted_reported_saved_compiled_shipped_and_exported(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, Half.name, Half)
    model, x, config = nn.Sequential(conv(3), nn.ReLU(), conv(8, 4)).eval(), images(8), tabconv_pl.TabConvConfig()
    calibration = calibrate(model, x, config)
    tables = finish(calibration, fit(calibration, {"0": Exact(), "2": Half()}), config)
    assert 0 < error(tables(x), model(x)) < 0.001
    report = tabconv_pl.evaluate(model, tables, x)
    assert [(layer.form, layer.bytes) for layer in report.layers] == [("exact", 4 * 8 * 28), ("half", 2 * 288 + 16)]
    assert report.r_f == pytest.approx(1)

    tabconv_pl.save(tables, tmp_path / "half.safetensors")
    tabconv_pl.compile(tabconv_pl.load(tmp_path / "half.safetensors", model), x).save(tmp_path / "half.tabconv")
    tabconv_pl.export_onnx(tables, x, tmp_path / "half.onnx")
    (exported,) = onnxruntime.InferenceSession(tmp_path / "half.onnx").run(None, {"input": x.numpy()})
    for result in (Session(tmp_path / "half.tabconv")(x.numpy()), exported):
        np.testing.assert_allclose(result, tables(x), atol=1e-5)
