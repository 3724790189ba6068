"""The engine against eager PyTorch and ONNX Runtime: the same images, the same threads, accuracy beside each time."""

import tempfile
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.batches import Data, batches, first_tensor
from tabconv_pl.benchmark.peers import onnx_runtime
from tabconv_pl.benchmark.profile import peak_giga_lookups_per_second, step_profile
from tabconv_pl.benchmark.timing import Contender, Timing, torch_threads
from tabconv_pl.engine.compiled import compile, compile_for
from tabconv_pl.machine import description
from tabconv_pl.network.logits import as_classes, divergence, predicted_classes
from tabconv_pl.network.modules import plain_tensors, working_copy
from tabconv_pl.progress import track

ENGINE, ONE_THREAD, AVX2, EAGER = "TabConv", "TabConv, one thread", "TabConv, AVX2", "PyTorch eager"
FLOAT32, INT8 = "ONNX Runtime float32", "ONNX Runtime int8"
CPU = torch.device("cpu")
CALIBRATION_IMAGES, VALIDATION_IMAGES, TIMED_IMAGES = 256, 2000, 512


@plain_tensors()
def benchmark(
    model: nn.Module,
    tables: nn.Module,
    calibration: Data,
    validation: Data,
    test: Data,
    timing: Timing,
    keeps: float = 0.99,
) -> dict[str, Any]:
    """The content of `benchmark.json`. Without labels, accuracy is agreement with `model`.

    Every contender gets contiguous float32 images and returns logits. Data must bear being read more than once.
    The int8 peer is the fastest setting that `keeps` this share of the float32 accuracy on the validation images.
    """
    original = working_copy(model).to(CPU)
    images = torch.cat([batch.inputs for batch in batches(test, CPU, max(TIMED_IMAGES, *timing.batch_sizes))])
    samples = [batch.inputs for batch in batches(calibration, CPU, CALIBRATION_IMAGES)]
    with torch_threads(timing.threads), tempfile.TemporaryDirectory() as folder:
        float32, int8 = onnx_runtime(original, samples, timing.threads, Path(folder))
        engine = compile(tables, images[:1].contiguous())
        contenders: dict[str, Contender] = {ENGINE: engine, EAGER: original, FLOAT32: float32}
        if engine.backend == "avx512":
            contenders[AVX2] = compile_for("avx2", tables, images[:1].contiguous())
        on_validation, *_ = _scores({FLOAT32: float32} | int8, validation, VALIDATION_IMAGES)
        least = min(keeps * on_validation[FLOAT32], max(on_validation[name] for name in int8))
        int8 = {name: session for name, session in int8.items() if on_validation[name] >= least}
        timed = contenders | ({ONE_THREAD: _on_one_thread(engine)} if timing.threads > 1 else {})

        rounds: list[dict[str, Any]] = []
        for size in timing.batch_sizes:
            inputs = _cut(images, size)
            trial = replace(timing, turns=min(timing.turns, 3)).microseconds(int8, inputs)
            best = min(trial, key=lambda name: trial[name]["median"])
            times = timing.microseconds(timed | {INT8: int8[best]}, inputs)
            rounds.append(
                {"batch": size, "int8_setting": best, "microseconds": times, "profile": step_profile(engine, inputs)}
            )
        chosen = {name: int8[name] for name in (each["int8_setting"] for each in rounds)}
        accuracy, kl, test_images = _scores(contenders | chosen, test, None)
        for each in rounds:
            for key, scores in (("accuracy", accuracy), ("kl", kl)):
                each[key] = {name: scores[name] for name in contenders} | {INT8: scores[each["int8_setting"]]}
        return description() | {
            "backend": engine.backend, "in_pytorch": engine.in_pytorch, "test_images": test_images,
            "versions": {package: version(package) for package in ("torch", "onnxruntime")},
            "int8_validation_accuracy": on_validation,
            "peak_giga_lookups_per_second": peak_giga_lookups_per_second(engine.backend), "rounds": rounds,
        }  # fmt: skip


def _scores(
    contenders: dict[str, Contender], data: Data, limit: int | None
) -> tuple[dict[str, float], dict[str, float], int]:
    """Each one's accuracy and its mean KL divergence from float32, and the number of predictions."""
    hits, kl, count = dict.fromkeys(contenders, 0), dict.fromkeys(contenders, 0.0), 0
    for inputs, labels in track(batches(data, CPU, limit), "Scoring batches"):
        logits = {name: first_tensor(contender(inputs.contiguous())) for name, contender in contenders.items()}
        right = predicted_classes(logits[FLOAT32]) if labels is None else as_classes(labels, logits[FLOAT32])
        for name, own in logits.items():
            hits[name] += int((predicted_classes(own) == right).sum())
            kl[name] += float(divergence(own, logits[FLOAT32]).sum())
        count += right.numel()
    return {name: hits[name] / count for name in hits}, {name: kl[name] / count for name in kl}, count


def _cut(images: Tensor, size: int) -> list[Tensor]:
    images = images[torch.arange(max(size, len(images))) % len(images)]
    return [batch.contiguous() for batch in images.split(size) if len(batch) == size]


def _on_one_thread(contender: Contender) -> Contender:
    def run(x: Tensor) -> Tensor:
        with torch_threads(1):
            return contender(x)

    return run
