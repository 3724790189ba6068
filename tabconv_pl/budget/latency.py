"""Time one layer in the engine before its table is fitted: the time depends on its shape and its zeros."""

import time
from math import prod

import torch
from torch import nn

from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert.recipes import layout_for
from tabconv_pl.encoders import Coder, NearestPrototype
from tabconv_pl.encoders.grid import Grid, bits_for
from tabconv_pl.engine import compile_for
from tabconv_pl.layers import TableLayer
from tabconv_pl.layers.entries import BYTE_SUM_GROUPS
from tabconv_pl.network.modules import twin
from tabconv_pl.network.probed import ProbedNetwork
from tabconv_pl.runtime import backend

CALLS = 7


def seconds_of(probed: ProbedNetwork, name: str, config: TabConvConfig | None, density: float = 1.0) -> float:
    """For the probe's batch, on the CPU: as a table with these settings, or without any as the exact layer."""
    exact = probed.layer(name)
    layer = twin(exact, share_tensors=False).cpu() if config is None else _any_table(probed, name, config, density)
    shape = probed.found.usage[name].input_shape
    if isinstance(exact, nn.Linear):
        shape = (prod(shape[:-1]), shape[-1])
    # Channels-last, as inside the engine; and new inputs for each call, so that other table rows are read.
    random = torch.Generator().manual_seed(0)
    inputs = [torch.randn(shape[0], *shape[2:], shape[1], generator=random).movedim(-1, 1) for _ in range(CALLS + 1)]
    call, times = compile_for(backend(), layer, inputs[0]), []
    for x in inputs:
        start = time.perf_counter()
        call(x)
        times.append(time.perf_counter() - start)
    return min(times[1:])  # whatever else the machine does can only add


def _any_table(probed: ProbedNetwork, name: str, config: TabConvConfig, density: float) -> TableLayer:
    layout, outputs, k = layout_for(probed, name, config), len(probed.layer(name).weight), config.prototypes
    random, free_zero = torch.Generator().manual_seed(0), config.make_encoder().free_zero
    prototypes, metric = torch.randn(layout.s, k, layout.v, generator=random), torch.ones(layout.s, layout.v)
    coder: Coder = NearestPrototype.of(prototypes, metric)
    if free_zero and (bits := bits_for(k, layout.v)):
        grid = coder = Grid(metric * 2**bits / 4, metric * 2**bits / 2, bits).coder(prototypes, metric, torch.zeros(()))
        grid.cells.random_(1, k, generator=random).mul_(torch.rand(grid.cells.shape, generator=random) < density)
    table, scale = torch.zeros(layout.taps, layout.s, k, outputs), None
    if config.entries != "float32":
        table, scale = table.to(torch.int8), torch.ones(outputs)
    # The entries' range, and whether row 0 is zero, pick the kernel.
    table[:, :, -1 if free_zero else 0] = 255 // BYTE_SUM_GROUPS.get(config.entries, 3)
    return TableLayer(layout, coder, table, scale, torch.zeros(outputs)).eval()
