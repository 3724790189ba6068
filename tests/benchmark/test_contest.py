import onnx
import pytest
from networks import Net, conv, error, images
from torch import nn

from tabconv_pl.benchmark.contest import FLOAT32, _accurate, _fastest
from tabconv_pl.benchmark.peers import onnx_runtime
from tabconv_pl.benchmark.timing import Timing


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


@pytest.mark.parametrize(("time", "chosen"), [(102, "accurate"), (110, "quick")])
def test_a_near_tie_goes_to_the_more_accurate_setting(time, chosen, monkeypatch):
    monkeypatch.setattr(Timing, "microseconds", lambda *_: {"quick": {"median": 100}, "accurate": {"median": time}})
    assert _fastest({}, {"quick": 0.03, "accurate": 0.001}, Timing((1,), 1), []) == chosen


def test_on_arm_signed_activations_are_tried_and_pooling_runs_in_int8(tmp_path, monkeypatch):
    def pooled(m, x):
        return m.head(m.b(x := m.a(x).relu()).relu().mean((2, 3)) + m.pool(x).flatten(1)) + x.mean(1)[:, 0, :2]

    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    model = Net(pooled, a=conv(3), b=conv(), pool=nn.AdaptiveAvgPool2d(1), head=nn.Linear(8, 2)).eval()
    float32, int8 = onnx_runtime(model, [x := images(32)], 1, tmp_path)
    assert error(float32(x), model(x)) < 1e-4
    assert error(int8["QOperator, s8 weights, s8 activations"](x), model(x)) < 0.1
    graph = onnx.load(tmp_path / f"{len(int8) - 1}.onnx").graph
    operators = [node.op_type for node in graph.node]
    assert (operators.count("QLinearGlobalAveragePool"), operators.count("ReduceMean")) == (2, 1)
    assert {x.data_type for x in graph.initializer if x.name == "x_zero_point"} == {onnx.TensorProto.INT8}
