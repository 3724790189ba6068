"""What it costs to ship table models, beside ONNX Runtime int8. Each runs in a new environment without PyTorch.

python benchmarks/shipping.py PICTURES TABLE_MODEL... > results/shipping/NAME.json

The models are the command line's, of one published network. It needs Linux, CMake and the extra `onnx`.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from onnxruntime import quantization
from PIL import Image
from torch import Tensor, nn

import tabconv_pl
from tabconv_pl.export import quietly, write_onnx
from tabconv_pl.models.pretrained import start_from_published
from tabconv_pl.models.zoo import known_architecture
from tabconv_pl.network.modules import stored_bytes
from tabconv_pl.network.record import record_of
from tabconv_pl.runtime import Session
from tabconv_pl.support.machine import processor

ROOT = Path(__file__).parents[1]
THREADS, STARTS, PICTURES = 2, 9, 16
OURS = f"""
from tabconv_pl.runtime import Session
run = Session(file, threads={THREADS})
"""
PEER = f"""
import onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = {THREADS}
session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
run = lambda x: session.run(None, dict(x=x))[0]
"""
PROCESS = """
import sys, numpy
file, images, answers = sys.argv[1:]
images = numpy.load(images, mmap_mode="r")
{}
print(run(numpy.array(images[:1])).argmax(), flush=True)
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
numpy.save(answers, [run(image[None])[0] for image in numpy.array(images)])
"""


def call(*command: object) -> None:
    subprocess.run([*map(str, command)], check=True, stdout=sys.stderr)


def environment(folder: Path, requirement: object) -> Path:
    call(sys.executable, "-m", "venv", folder)
    call(folder / "bin/pip", "install", "--quiet", requirement)
    assert not list(folder.glob("lib/*/site-packages/torch"))
    return folder


def inputs(folder: Path, session: Session) -> Tensor:
    paths = sorted(path for path in folder.rglob("*.*") if path.suffix.lower() in Image.registered_extensions())
    pictures = [session.scale_and_crop(Image.open(path).convert("RGB")) for path in paths[:PICTURES]]
    mean, std = (torch.tensor(session.preprocessing[key]) for key in ("mean", "std"))
    return ((torch.from_numpy(np.stack(pictures)) / 255 - mean) / std).permute(0, 3, 1, 2).contiguous()


def original_of(tables: nn.Module) -> nn.Module:
    origin = record_of(tables).origin
    architecture: Any = known_architecture(origin["network"])
    start_from_published(network := architecture.build(len(origin["classes"])), architecture, whole=True)
    return network.eval()


def write_int8(network: nn.Module, images: Tensor, path: Path) -> None:
    """In the setting that `tabconv benchmark` finds best for the ImageNet ResNets."""
    batches = ({"x": x.numpy()} for x in images.split(2))
    write_onnx(network, images[:1], path, ["x"])
    with quietly():
        quantization.quant_pre_process(path, path, skip_symbolic_shape=True)
        quantization.quantize_static(
            path,
            path,
            SimpleNamespace(get_next=lambda: next(batches, None)),
            quantization.QuantFormat.QOperator,
            per_channel=True,
            reduce_range=True,
            activation_type=quantization.QuantType.QUInt8,
        )


def one_start(home: Path, code: str, file: Path, images: Path) -> dict[str, float]:
    command = [home / "bin/python", "-I", "-c", PROCESS.format(code), file, images, file.with_suffix(".npy")]
    start = time.perf_counter()
    with subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        process.stdout.readline()
        seconds = time.perf_counter() - start
        kibibytes = int(process.stdout.read())
    return {"seconds_to_first_answer": seconds, "peak_bytes": 1024 * kibibytes}


def main(work: Path, pictures: Path, *models: Path) -> dict[str, Any]:
    ours = environment(work / "ours", ROOT / "native")
    theirs = environment(work / "theirs", f"onnxruntime=={version('onnxruntime')}")
    call("cmake", "-S", ROOT, "-B", work / "c")
    call("cmake", "--build", work / "c")

    contenders, expected, results = {}, {}, {}
    for model in models:
        name, tables, file = model.parent.name, tabconv_pl.load(model), work / f"{model.parent.name}.tabconv"
        side = record_of(tables).origin["size"]
        (engine := tabconv_pl.compile(tables, torch.zeros(1, 3, side, side))).save(file)
        images = inputs(pictures, Session(file))
        contenders[name], expected[name] = (ours, OURS, file), engine(images).numpy()
        results[name] = {"tables_bytes": stored_bytes(tables)}
    np.save(work / "images.npy", images.numpy())
    write_int8(original := original_of(tables), images, work / "int8.onnx")
    contenders["ONNX Runtime int8"] = (theirs, PEER, work / "int8.onnx")

    starts = [{name: one_start(*x, work / "images.npy") for name, x in contenders.items()} for _ in range(STARTS)]
    for name, (home, _, file) in contenders.items():
        (module,) = home.rglob("_native.*.so" if home == ours else "onnxruntime_pybind11_state*.so")
        (library,) = [work / "c/libtabconv.so"] if home == ours else home.rglob("libonnxruntime.so*")
        sizes = {"file": file, "python_module": module, "c_library": library}
        result: dict[str, Any] = results.setdefault(name, {})
        result |= {f"{key}_bytes": path.stat().st_size for key, path in sizes.items()}
        result |= {key: round(statistics.median(x[name][key] for x in starts), 5) for key in starts[0][name]}
        result["slowest_first_answer"] = round(max(x[name]["seconds_to_first_answer"] for x in starts), 3)
        if name in expected:
            result["equals_the_engine"] = np.array_equal(np.load(file.with_suffix(".npy")), expected[name])
    return {
        "network": record_of(tables).origin["network"],
        "processor": processor(),
        "threads": THREADS,
        "backend": tabconv_pl.backend(),
        "onnxruntime": version("onnxruntime"),
        "float32_bytes": stored_bytes(original),
        "results": results,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        print(json.dumps(main(Path(work), *map(Path, sys.argv[1:])), indent=1))
