"""A second's measurement for a report. `benchmark` is the careful one, and has the stronger peers."""

import warnings

import torch
from torch import nn

from tabconv_pl.benchmark.timing import Timing
from tabconv_pl.engine import compile
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.modules import device_of, no_grad_or_autocast
from tabconv_pl.report.results import Speed
from tabconv_pl.support.batches import Data, batches, run

IMAGES = 32


@no_grad_or_autocast()
def speed_of(model: nn.Module, tables: nn.Module, data: Data) -> Speed | None:
    """None on a GPU, where table layers have only their reference kernels."""
    if (device := device_of(tables)).type != "cpu":
        return None
    batch, original = next(batches(data, device, IMAGES)), working_copy(model)
    with warnings.catch_warnings(action="ignore"):  # the report says how much ran outside the engine
        engine = compile(tables, batch.inputs)
    timing = Timing((batch.size,), torch.get_num_threads(), turns=3, turn_seconds=0.05, pause_seconds=0)
    contenders = {"ours": lambda _: run(engine, batch.inputs), "theirs": lambda _: run(original, batch.inputs)}
    times = timing.microseconds(contenders, [torch.empty(batch.size)])
    return Speed(
        microseconds=max(times["ours"]["median"], 0.1),
        baseline_microseconds=times["theirs"]["median"],
        batch=batch.size,
        threads=timing.threads,
        in_pytorch=len(engine.in_pytorch),
    )
