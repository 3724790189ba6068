"""Time one layer in the engine before its table is fitted: the time depends on the shape alone."""

import time
from math import prod

import torch
from torch import nn

from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert.plan import layout_for
from tabconv_pl.convert.survey import Survey
from tabconv_pl.encoders import NearestPrototype
from tabconv_pl.engine import compile_layer
from tabconv_pl.layers import TableLayer
from tabconv_pl.layers.table import BYTE_SUM_GROUPS
from tabconv_pl.network.modules import twin

CALLS = 7


def seconds_of(survey: Survey, name: str, config: TabConvConfig | None) -> float:
    """For the survey's batch, on the CPU: as a table with these settings, or without any as the exact layer."""
    layer = twin(survey.layer(name), share_tensors=False).cpu() if config is None else _any_table(survey, name, config)
    shape = survey.found.usage[name].input_shape
    if isinstance(survey.layer(name), nn.Linear):
        shape = (prod(shape[:-1]), shape[-1])
    # Channels-last, as inside the engine; and new inputs for each call, so that other table rows are read.
    random = torch.Generator().manual_seed(0)
    inputs = [torch.randn(shape[0], *shape[2:], shape[1], generator=random).movedim(-1, 1) for _ in range(CALLS + 1)]
    call, times = compile_layer(layer), []
    for x in inputs:
        start = time.perf_counter()
        call(x)
        times.append(time.perf_counter() - start)
    return min(times[1:])  # whatever else the machine does can only add


def _any_table(survey: Survey, name: str, config: TabConvConfig) -> TableLayer:
    layout, outputs = layout_for(survey, name, config), len(survey.layer(name).weight)
    prototypes = torch.randn(layout.s, config.k, layout.v, generator=torch.Generator().manual_seed(0))
    coder = NearestPrototype.of(prototypes, torch.ones(layout.s, layout.v))
    table, scale = torch.zeros(layout.taps, layout.s, config.k, outputs), None
    if config.entries != "float32":
        table, scale = table.to(torch.int8), torch.ones(outputs)
        table[:, :, 0] = 255 // BYTE_SUM_GROUPS[config.entries]  # the entries' range picks the kernel
    return TableLayer(layout, coder, table, scale, torch.zeros(outputs)).eval()
