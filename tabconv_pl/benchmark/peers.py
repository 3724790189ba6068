"""The original network in ONNX Runtime and OpenVINO: float32, and static int8 in each promising setting."""

import platform
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.benchmark.timing import Contender
from tabconv_pl.errors import TabConvError
from tabconv_pl.export import quietly, write_onnx
from tabconv_pl.support.progress import track

# The format, the weights' type, reduce_range, and the activations' type. Without VNNI, full-range signed weights can
# saturate a 16-bit sum; reduce_range and unsigned weights cannot.
INT8_SETTINGS = {
    "QDQ, s8 weights": ("QDQ", "QInt8", False, "QUInt8"),
    "QDQ, s8 weights, reduce_range": ("QDQ", "QInt8", True, "QUInt8"),
    "QDQ, u8 weights": ("QDQ", "QUInt8", False, "QUInt8"),
    "QOperator, s8 weights": ("QOperator", "QInt8", False, "QUInt8"),
    "QOperator, s8 weights, reduce_range": ("QOperator", "QInt8", True, "QUInt8"),
}
# Arm's dot product takes both sides signed.
SIGNED_SETTINGS = {
    f"{form}, s8 weights, s8 activations": (form, "QInt8", False, "QInt8") for form in ("QDQ", "QOperator")
}


def int8_settings() -> dict[str, tuple[str, str, bool, str]]:
    return INT8_SETTINGS | (SIGNED_SETTINGS if platform.machine().lower().startswith(("arm", "aarch")) else {})


def onnx_runtime(
    network: nn.Module, calibration: list[Tensor], threads: int, folder: Path
) -> tuple[Contender, dict[str, Contender]]:
    """The float32 session, and the int8 sessions by their settings."""
    try:
        from onnxruntime import quantization
    except ImportError as error:
        raise TabConvError(f"benchmark needs {error.name}: pip install onnx onnxruntime onnxscript.") from error

    class Reader(quantization.CalibrationDataReader):
        def __init__(self) -> None:
            self.batches = ({"x": batch.contiguous().numpy()} for batch in calibration)

        def get_next(self) -> Any:
            return next(self.batches, None)

    exported, prepared, int8 = folder / "exported.onnx", folder / "prepared.onnx", {}
    write_onnx(network, calibration[0], exported, ["x"])
    _pool_globally(exported)
    with quietly():
        quantization.quant_pre_process(exported, prepared, skip_symbolic_shape=True)
        for index, name in enumerate(track(int8_settings(), "Quantising for ONNX Runtime")):
            form, weights, reduce_range, activations = int8_settings()[name]
            quantization.quantize_static(
                prepared,
                folder / f"{index}.onnx",
                Reader(),
                quantization.QuantFormat[form],
                per_channel=True,
                reduce_range=reduce_range,
                activation_type=quantization.QuantType[activations],
                weight_type=quantization.QuantType[weights],
                calibration_cache_path=folder / "ranges.json",
            )
            int8[name] = _session(folder / f"{index}.onnx", threads)
    return _session(exported, threads), int8


def openvino(threads: int, folder: Path) -> dict[str, Contender]:
    """The files that `onnx_runtime` left there, as far as they suit OpenVINO. Empty if it is not installed."""
    if not find_spec("openvino"):
        return {}
    suited = ((index, name) for index, (name, x) in enumerate(int8_settings().items()) if x[:2] == ("QDQ", "QInt8"))
    return {name: _request(folder / f"{index}.onnx", threads) for index, name in suited}


def _pool_globally(path: Path) -> None:
    """PyTorch exports a mean over the image as ReduceMean. Only GlobalAveragePool has an int8 kernel."""
    import onnx
    from onnx.helper import get_attribute_value, make_node

    model = onnx.shape_inference.infer_shapes(onnx.load(path))
    graph, nodes = model.graph, []
    constants = {x.name: x for x in graph.initializer}
    ranks = {x.name: len(x.type.tensor_type.shape.dim) for x in (*graph.input, *graph.value_info)}
    for node in graph.node:
        rank, own = ranks.get(node.input[0], 0) if node.input else 0, [node]
        if node.op_type == "ReduceMean" and rank > 2 and (axes := constants.get(node.input[-1])):
            keeps = next((get_attribute_value(x) for x in node.attribute if x.name == "keepdims"), 1)
            if sorted(onnx.numpy_helper.to_array(axes) % rank) == list(range(2, rank)):
                pooled = node.output[0] + "_pooled" * (not keeps)
                own = [make_node("GlobalAveragePool", node.input[:1], [pooled], node.name)]
                own += [] if keeps else [make_node("Flatten", [pooled], node.output, f"{node.name}_flat")]
        nodes += own
    read = {name for node in nodes for name in node.input}
    weights = [x for x in graph.initializer if x.name in read]
    graph = onnx.helper.make_graph(nodes, graph.name, graph.input, graph.output, weights)
    versions = {"opset_imports": model.opset_import, "ir_version": model.ir_version}
    onnx.save(onnx.helper.make_model(graph, functions=model.functions, **versions), path)


@cache
def _openvino() -> Any:
    """One for good. Several that end out of turn leave a freed signal stack, and the next signal is then a crash."""
    import openvino

    return openvino.Core()


def _request(path: Path, threads: int) -> Contender:
    core = _openvino()
    settings = {"PERFORMANCE_HINT": "LATENCY", "INFERENCE_NUM_THREADS": threads, "ENABLE_CPU_PINNING": False}

    @cache
    def compiled_for(shape: tuple[int, ...]) -> Any:  # it is quicker with a fixed batch size
        model = core.read_model(path)
        model.reshape(list(shape))
        return core.compile_model(model, "CPU", settings).create_infer_request()

    return lambda x: torch.from_numpy(compiled_for(tuple(x.shape)).infer([x.numpy()], share_inputs=True)[0])


def _session(path: Path, threads: int) -> Contender:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return lambda x: torch.from_numpy(session.run(None, {"x": x.numpy()})[0])
