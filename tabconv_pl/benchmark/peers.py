"""The original network in ONNX Runtime and OpenVINO: float32, and static int8 in each promising setting."""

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

# Without VNNI, full-range signed weights can saturate a 16-bit sum; reduce_range and unsigned weights cannot.
INT8_SETTINGS = {
    "QDQ, s8 weights": ("QDQ", "QInt8", False),
    "QDQ, s8 weights, reduce_range": ("QDQ", "QInt8", True),
    "QDQ, u8 weights": ("QDQ", "QUInt8", False),
    "QOperator, s8 weights": ("QOperator", "QInt8", False),
    "QOperator, s8 weights, reduce_range": ("QOperator", "QInt8", True),
}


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
    with quietly():
        quantization.quant_pre_process(exported, prepared, skip_symbolic_shape=True)
        for index, name in enumerate(track(INT8_SETTINGS, "Quantising for ONNX Runtime")):
            form, weights, reduce_range = INT8_SETTINGS[name]
            quantization.quantize_static(
                prepared,
                folder / f"{index}.onnx",
                Reader(),
                quantization.QuantFormat[form],
                per_channel=True,
                reduce_range=reduce_range,
                activation_type=quantization.QuantType.QUInt8,
                weight_type=quantization.QuantType[weights],
            )
            int8[name] = _session(folder / f"{index}.onnx", threads)
    return _session(exported, threads), int8


def openvino(threads: int, folder: Path) -> dict[str, Contender]:
    """The files that `onnx_runtime` left there, as far as they suit OpenVINO. Empty if it is not installed."""
    if not find_spec("openvino"):
        return {}
    files = {name: folder / f"{index}.onnx" for index, name in enumerate(INT8_SETTINGS)}
    return {
        name: _request(path, threads) for name, path in files.items() if INT8_SETTINGS[name][:2] == ("QDQ", "QInt8")
    }


def _request(path: Path, threads: int) -> Contender:
    import openvino

    core = openvino.Core()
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
