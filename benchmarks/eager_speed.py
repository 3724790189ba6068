"""Time a table model against its original, both in eager PyTorch.

python benchmarks/eager_speed.py WEIGHTS TABLE_MODEL
"""

import json
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import torch
from torch import nn

import tabconv_pl
from tabconv_pl.machine import description
from tabconv_pl.models.zoo import build_network
from tabconv_pl.network.blueprint import blueprint_of
from tabconv_pl.network.fold import fold_batch_norms
from tabconv_pl.network.probe import probe
from tabconv_pl.storage.model_file import load_into

ROUNDS = {1: 200, 256: 15}


def seconds(network: nn.Module, x: torch.Tensor) -> float:
    start = time.perf_counter()
    network(x)
    return time.perf_counter() - start


@torch.no_grad()
def main(weights: str, table_model: str) -> None:
    tables = tabconv_pl.load(table_model)
    origin = blueprint_of(tables).origin
    original = build_network(origin["network"], len(origin["classes"])).eval()
    load_into(original, Path(weights))
    example = torch.randn(2, 3, 32, 32)
    folded, _ = fold_batch_norms(original, probe(original, example), example)
    networks = {"original": original, "original, folded": folded, "tables": tables}
    result = description() | {"backend": tabconv_pl.backend()}
    for batch, rounds in ROUNDS.items():
        timed = partial(seconds, x=torch.randn(batch, 3, 32, 32).contiguous(memory_format=torch.channels_last))
        times = [[timed(network) for network in networks.values()] for _ in range(rounds + 2)][2:]  # interleaved
        result[f"microseconds per image at batch {batch}"] = {
            name: round(statistics.median(column) / batch * 1e6)
            for name, column in zip(networks, zip(*times, strict=True), strict=True)
        }
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main(*sys.argv[1:])
