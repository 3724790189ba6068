"""Exported models in stock ONNX Runtime."""

import onnx
import onnxruntime
import pytest
import torch
from networks import Net, Residual, TwoInputs, conv, fine, images
from torch import nn

from tabconv_pl import TabConvError, export, export_onnx, tabularize
from tabconv_pl.support.batches import run, tensors_in


def assert_exports(tables, x, path, example=None):
    export_onnx(tables, x[:1] if example is None else example, path)
    onnx.checker.check_model(model := onnx.load(path))
    assert {node.domain for node in model.graph.node} == {""}
    assert "Gather" in {node.op_type for node in model.graph.node}
    session = onnxruntime.InferenceSession(path)
    feed = {spec.name: value.numpy() for spec, value in zip(session.get_inputs(), tensors_in(x), strict=True)}
    for ours, expected in zip(session.run(None, feed), tensors_in(run(tables, x)), strict=True):
        # A value on the border between two prototypes may round to the other.
        assert ((torch.from_numpy(ours) - expected).flatten(1).abs().amax(1) < 1e-3).float().mean() > 0.9


def test_the_default_preset_at_another_batch_size(tmp_path):
    assert_exports(tabularize(Residual(), images()), images(33, seed=1), tmp_path / "net.onnx")


def test_every_encoder_and_layout_and_odd_shapes(tmp_path):
    model = nn.Sequential(
        conv(3, 7, stride=2, padding_mode="reflect"),
        nn.Conv2d(7, 6, 2, dilation=2),
        nn.Flatten(2),
        nn.Conv1d(6, 5, 2, padding=1),
        nn.Linear(5, 4),
    )
    layers = {"0": {"encoder": "tree", "layout": "im2col"}, "1": {"encoder": "lsh", "v": 3}, "3": {"k": 300}}
    assert_exports(
        tabularize(model, images(), fine(v=2, k=8, layers=layers)), images(33, seed=1), tmp_path / "net.onnx"
    )


def test_several_inputs_and_outputs(tmp_path):
    x, model = (images(20, 8), images(20, 8, seed=1)), TwoInputs()
    model.a, model.b = nn.Conv2d(8, 8, 1), nn.Conv2d(8, 8, 1)
    assert_exports(tabularize(model, [(x, None)], fine(k=4)), x, tmp_path / "net.onnx", example=x)


def test_control_flow_on_data_is_refused_and_leaves_no_file(tmp_path):
    tables = tabularize(
        Net(lambda n, x: n.a(x) if x.sum() > -1e9 else -x, a=nn.Conv2d(8, 8, 1)), images(8, 8), fine(k=4)
    )
    with pytest.raises(TabConvError, match="cannot export"):
        export_onnx(tables, images(1, 8), tmp_path / "net.onnx")
    assert not list(tmp_path.iterdir())


def test_a_model_that_pytorch_finds_large_is_still_one_file(tmp_path, monkeypatch):
    monkeypatch.setattr("torch.onnx._internal.exporter._onnx_program._LARGE_MODEL_THRESHOLD", 1000)
    tables = tabularize(nn.Sequential(nn.Conv2d(8, 64, 1)), images(8, 8), fine(k=16))
    assert_exports(tables, images(5, 8), tmp_path / "net.onnx")
    assert [path.name for path in tmp_path.iterdir()] == ["net.onnx"]


def test_a_model_beyond_one_file_is_refused_before_and_after_tracing(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "MAX_BYTES", 1000)
    dense = nn.Sequential(nn.Conv2d(8, 64, 1)).eval()
    for write, network in ((export_onnx, tabularize(dense, images(8, 8), fine(k=16))), (export.write_onnx, dense)):
        with pytest.raises(TabConvError, match="an ONNX file holds 2 GB"):
            write(network, images(1, 8), tmp_path / "net.onnx")
    assert not list(tmp_path.iterdir())
