"""A second's measurement for a report. `benchmark` is the careful one, and has the stronger peers."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from tabconv_pl.benchmark.timing import Timing
from tabconv_pl.engine import compile
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.feeding import batches_for
from tabconv_pl.network.modules import device_of, no_grad_or_autocast
from tabconv_pl.report.results import Speed
from tabconv_pl.support.batches import Data, arguments
from tabconv_pl.support.hooks import unobserved

IMAGES = 32


@no_grad_or_autocast()
def speed_of(model: nn.Module, tables: nn.Module, data: Data) -> Speed | None:
    """None on a GPU, where table layers have only their reference kernels."""
    if device_of(tables).type != "cpu":
        return None
    batch, original = next(batches_for(model, data, IMAGES)), working_copy(model)
    with warnings.catch_warnings(action="ignore"):  # the report says how much ran outside the engine
        engine = compile(tables, batch.inputs)
    timing = Timing((batch.size,), torch.get_num_threads(), turns=3, turn_seconds=0.05, pause_seconds=0)
    contenders = {"ours": partial(_call, engine, batch.inputs), "theirs": partial(_call, original, batch.inputs)}
    with unobserved(engine), unobserved(original):
        times = timing.microseconds(contenders, [torch.empty(batch.size)])
    return Speed(
        microseconds=max(times["ours"]["median"], 0.1),
        baseline_microseconds=times["theirs"]["median"],
        batch=batch.size,
        threads=timing.threads,
        in_pytorch=len(engine.in_pytorch),
    )


def _call(network: nn.Module, inputs: Any, _: Tensor) -> Any:
    args, kwargs = arguments(tree_map_only(Tensor, Tensor.clone, inputs))  # it may overwrite them
    return network(*args, **kwargs)
