"""The engine against eager PyTorch, ONNX Runtime and OpenVINO: the same images and threads, accuracy beside time."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.benchmark.peers import onnx_runtime, openvino
from tabconv_pl.benchmark.profile import peak_giga_lookups_per_second, step_profile
from tabconv_pl.benchmark.timing import Contender, Timing
from tabconv_pl.engine.compiled import compile, compile_for
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.outputs.classes import as_classes, divergence, predicted_classes
from tabconv_pl.report.comparison import standard_error
from tabconv_pl.support.batches import Data, batches, first_tensor
from tabconv_pl.support.machine import description, torch_threads
from tabconv_pl.support.progress import track

ENGINE, ONE_THREAD, AVX2, EAGER = "TabConv", "TabConv, one thread", "TabConv, AVX2", "PyTorch eager"
FLOAT32, INT8, OPENVINO = "ONNX Runtime float32", "ONNX Runtime int8", "OpenVINO int8"
PEER_KEEPS = 0.99  # of the float32 accuracy
NEAR_TIE = 1.03  # times the quickest setting's time
CPU = torch.device("cpu")
CALIBRATION_IMAGES, VALIDATION_IMAGES, TIMED_IMAGES = 256, 2000, 512


@no_grad_or_autocast()
def benchmark(
    model: nn.Module,
    tables: nn.Module,
    calibration: Data,
    validation: Data,
    test: Data,
    timing: Timing,
    beside: Mapping[str, nn.Module] | None = None,
) -> dict[str, Any]:
    """The content of `benchmark.json`. Without labels, accuracy is agreement with `model`.

    Every contender gets contiguous float32 images and returns logits. Data must bear being read more than once.
    An int8 peer is its fastest setting that keeps the float32 accuracy on the validation images. `beside` has more
    table models, by name.
    """
    original = working_copy(model).to(CPU)
    images = torch.cat([batch.inputs for batch in batches(test, CPU, max(TIMED_IMAGES, *timing.batch_sizes))])
    samples = [batch.inputs for batch in batches(calibration, CPU, CALIBRATION_IMAGES)]
    with torch_threads(timing.threads), tempfile.TemporaryDirectory() as folder:
        float32, int8 = onnx_runtime(original, samples, timing.threads, Path(folder))
        peers = {INT8: int8, OPENVINO: openvino(timing.threads, Path(folder))}
        on_validation, strays, count = _on_validation(float32, peers, validation)
        peers = {peer: _accurate(own, on_validation[peer], count) for peer, own in peers.items() if own}
        engine = compile(tables, example := images[:1].contiguous())
        contenders: dict[str, Contender] = {ENGINE: engine}
        contenders |= {f"{ENGINE}, {name}": compile(other, example) for name, other in (beside or {}).items()}
        contenders |= {EAGER: original, FLOAT32: float32}
        if engine.backend in ("amx", "avx512"):
            contenders[AVX2] = compile_for("avx2", tables, example)
        timed = contenders | ({ONE_THREAD: _on_one_thread(engine)} if timing.threads > 1 else {})

        rounds: list[dict[str, Any]] = []
        for size in timing.batch_sizes:
            inputs = _cut(images, size)
            best = {peer: _fastest(own, strays[peer], timing, inputs) for peer, own in peers.items()}
            times = timing.microseconds(timed | {peer: peers[peer][name] for peer, name in best.items()}, inputs)
            rounds.append({"batch": size, "int8_setting": best[INT8], "settings": best, "microseconds": times})
            rounds[-1]["profile"] = step_profile(engine, inputs)
        chosen = {f"{peer}: {name}": peers[peer][name] for each in rounds for peer, name in each["settings"].items()}
        accuracy, kl, test_images = scores_of(contenders | chosen, test, None)
        for each in rounds:
            names = {name: name for name in contenders} | {peer: f"{peer}: {x}" for peer, x in each["settings"].items()}
            for key, scores in (("accuracy", accuracy), ("kl", kl)):
                each[key] = {name: scores[scored] for name, scored in names.items()}
        packages = ("torch", "onnxruntime", *["openvino"] * (OPENVINO in peers))
        return description() | {
            "backend": engine.backend,
            "in_pytorch": engine.in_pytorch,
            "test_images": test_images,
            "versions": {package: version(package) for package in packages},
            "int8_validation_accuracy": on_validation[INT8],
            "openvino_validation_accuracy": on_validation[OPENVINO],
            "peak_giga_lookups_per_second": peak_giga_lookups_per_second(engine.backend),
            "rounds": rounds,
        }


def _on_validation(
    float32: Contender, peers: dict[str, dict[str, Contender]], data: Data
) -> tuple[dict[str, dict[str, float]], dict[str, dict[str, float]], int]:
    """For each peer, the accuracy of its settings and of float32, and their KL; and the number of predictions."""
    flat = {f"{peer}: {name}": contender for peer, own in peers.items() for name, contender in own.items()}
    scores, kl, count = scores_of({FLOAT32: float32} | flat, data, VALIDATION_IMAGES)
    own_scores = {peer: {x: scores[f"{peer}: {x}"] for x in own} for peer, own in peers.items()}
    strays = {peer: {x: kl[f"{peer}: {x}"] for x in own} for peer, own in peers.items()}
    return {peer: {FLOAT32: scores[FLOAT32]} | own for peer, own in own_scores.items()}, strays, count


def _accurate(settings: dict[str, Contender], accuracy: dict[str, float], count: int) -> dict[str, Contender]:
    """If none keeps the accuracy, the one that comes nearest. Chance must not cost a peer its quickest setting."""
    slack = standard_error(accuracy[FLOAT32], count)
    least = min(PEER_KEEPS * accuracy[FLOAT32] - slack, max(accuracy[name] for name in settings))
    return {name: contender for name, contender in settings.items() if accuracy[name] >= least}


def _fastest(settings: dict[str, Contender], kl: dict[str, float], timing: Timing, inputs: list[Tensor]) -> str:
    """Of those that are as quick as makes no difference, the one nearest to float32. KL is less noisy than accuracy."""
    trial = replace(timing, turns=min(timing.turns, 3)).microseconds(settings, inputs)
    least = min(times["median"] for times in trial.values())
    return min((name for name in trial if trial[name]["median"] <= NEAR_TIE * least), key=kl.__getitem__)


def scores_of(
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
