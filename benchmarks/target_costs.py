"""Hold a target's predicted cycles against the clock, for single layers in each form, on one thread.

    python benchmarks/target_costs.py avx512_vnni
    TABCONV_BACKEND=avx2 python benchmarks/target_costs.py avx2

Name the target that the back end was built for. It prints each time, and how often the quicker of two is predicted.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl import TabConvConfig, backend, evaluate
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.engine import compile_for
from tabconv_pl.kinds import Exact, Int8, Kind, Reason, Table
from tabconv_pl.kinds.base import costs_on
from tabconv_pl.network.probe import ProbedLayer
from tabconv_pl.pipeline.conversion import finish, fit
from tabconv_pl.runtime.backends import target_named
from tabconv_pl.support.machine import processor

# Channels in and out, the kernel, the image's side, and the share of the inputs that are not zero.
LAYERS = [
    (64, 64, 3, 56, 0.7),
    (128, 128, 3, 28, 0.4),
    (256, 256, 3, 14, 0.25),
    (256, 64, 1, 56, 0.6),
    (256, 1024, 1, 14, 0.3),
]
SEARCHED = {"encoder": {"class_path": "kmeans", "init_args": {"iterations": 1}}, "v": 4, "k": 16}
TABLES: dict[str, dict[str, Any]] = {
    f"V={v} K={k}": {"v": v, "k": k} for v, k in [(1, 16), (2, 16), (2, 128), (4, 32), (4, 256)]
}
TABLES |= {f"kmeans {entries}": SEARCHED | {"entries": entries} for entries in ("int8", "narrow", "float32")}
CLEARLY = 1.25  # times; the plans act on no smaller difference


def kinds_for(layer: ProbedLayer, config: TabConvConfig) -> Iterator[tuple[str, Kind]]:
    yield "exact", Exact()
    for name, narrow in (("int8 narrow", True), ("int8 full", False)):
        yield name, Int8.of(layer, config, Reason.SETTING, narrow) or Exact()
    yield from ((name, Table.of(layer, replace(config, **settings), False)) for name, settings in TABLES.items())


def microseconds(network: nn.Module, x: Tensor) -> float:
    """Channels-last, as between two layers, and with new images in turn."""
    images = x.contiguous(memory_format=torch.channels_last).split(1)
    engine, times = compile_for(backend(), network, images[0]), []
    for image in images * 5:
        start = time.perf_counter()
        engine(image)
        times.append(time.perf_counter() - start)
    return min(times) * 1e6  # whatever else the machine does can only add


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target")
    config, right = TabConvConfig(target=parser.parse_args().target, refit=False), []
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for channels, outputs, kernel, side, share in LAYERS:
        model = nn.Sequential(nn.Conv2d(channels, outputs, kernel, padding=kernel // 2))
        x = torch.randn(8, channels, side, side).abs() * (torch.rand(8, channels, side, side) < share)
        calibration, pairs = calibrate(model, x, config), []
        layer = calibration.probed.layer("0")
        print(f"{channels} to {outputs}, {kernel}×{kernel} at {side}×{side}")
        for name, kind in kinds_for(layer, config):
            tables = finish(calibration, fit(calibration, {"0": kind}), config)
            density = evaluate(model, tables, x[:2]).layers[0].density or 1
            cycles = kind.cycles(costs_on(target_named(config.target), layer), layer, density, False)
            pairs.append((cycles, spent := microseconds(tables, x)))
            print(f"  {name:<16}{cycles / 1000:8,.0f} thousand cycles{spent:8,.0f} µs")
        right += [(a < b) == (s < t) for (a, s), (b, t) in combinations(pairs, 2) if max(s / t, t / s) > CLEARLY]
    print(f"{config.target} on {processor()}, back end {backend()}:")
    print(
        f"the quicker is predicted in {sum(right)} of the {len(right)} pairs that differ by {CLEARLY - 1:.0%} or more."
    )


if __name__ == "__main__":
    main()
