"""Where the engine's time goes, and how near its lookups come to the fastest that this processor does them."""

import time
from itertools import cycle, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tabconv_pl.engine import Engine
from tabconv_pl.layers.entries import BYTE_SUM_GROUPS


def step_profile(engine: Engine, batches: list[Tensor]) -> list[dict[str, Any]]:
    """Each native step's median time for one image. It includes what is fused after it. Rates count skipped zeros."""
    images = len(batches[0])
    runs = [engine.profile(batch) for batch in islice(cycle(batches), max(200 // images, 7))]
    seconds = np.median([[step.seconds for step in run] for run in runs], 0) / images
    return [
        {"name": step.name, "operation": step.operation, "microseconds": round(spent * 1e6, 1)}
        | {
            "giga_lookups_per_second": _rate(step.lookups, spent),
            "giga_products_per_second": _rate(step.products, spent),
        }
        for step, spent in zip(runs[0], seconds.tolist(), strict=True)
    ]


def _rate(count: int, seconds: float) -> float | None:
    return round(count / seconds / 1e9, 1) if count else None


def peak_giga_lookups_per_second(backend: str) -> float | None:
    """The lookup kernel alone at its best: long sums, a table that fits the cache, and many positions."""
    if backend == "torch":
        return None
    from tabconv_pl.kernels.native import NativeKernels  # needs the native module

    images, taps, s, k, outputs = 4096, 8, 32, 16, 64
    table = torch.randint(256 // BYTE_SUM_GROUPS["narrow"], (taps, s, k, outputs), dtype=torch.int8)
    program = NativeKernels(backend).lookup_program(1, torch.zeros(1, taps), table, torch.ones(outputs), None, False)
    arrays = [torch.randint(k, (images, s), dtype=torch.int16).numpy(), np.empty((images, outputs), np.float32)]
    times = []
    for _ in range(100):
        start = time.perf_counter()
        program.run(arrays, images, torch.get_num_threads())
        times.append(time.perf_counter() - start)
    return round(images * taps * s * outputs / min(times) / 1e9, 1)
