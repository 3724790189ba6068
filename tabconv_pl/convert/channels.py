"""Which channels share a subspace, and how much each counts in it."""

from dataclasses import replace

import torch
from torch import Tensor

from tabconv_pl.kernels.runs import BLOCK
from tabconv_pl.layers import Layout


def balanced(layout: Layout, harm: Tensor) -> Layout:
    """Deal the channels so that each subspace has some that matter and some that do not.

    A subspace spends its K prototypes on the channels that matter, so its error goes with the geometric mean of their
    `harm`, the variance times the metric. The sum of those means is least when they are all equal.
    """
    # The engine encodes a block of channels at a time, so none may leave its block.
    in_blocks = BLOCK % layout.v == 0 or layout.width <= BLOCK
    if layout.name != "pixel" or layout.v == 1 or layout.s == 1 or layout.width % layout.s or not in_blocks:
        return layout
    order = []
    for block in torch.arange(layout.width, device=harm.device).split(BLOCK):
        rounds = block[harm[block].argsort(descending=True, stable=True)].view(layout.v, -1)
        rounds[1::2] = rounds[1::2].flip(1)
        order += rounds.T.flatten().tolist()
    return replace(layout, order=tuple(order))


def weight_metric(matrix: Tensor, sources: Tensor) -> Tensor:
    """The diagonal of WᵀW over the taps that see the image: how far each input value moves the layer's output."""
    return (sources >= 0).float().mean(0).to(matrix.device) @ matrix.square().sum(2)


def normalised(metric: Tensor, variance: Tensor) -> Tensor:
    """Positive, with a mean of about 1. The floor is lower for a channel so large that it would outweigh others."""
    metric = metric / metric.mean().clamp(min=1e-30)
    harmless = (metric * variance).mean() / variance / 100
    return metric.maximum(harmless.nan_to_num(1).clamp(1e-30, 1e-4))
