"""Layers and tables for the tests of the kernels."""

import torch
from hypothesis import strategies as st
from torch import nn

from tabconv_pl.kernels.native import NativeKernels


def byte_sum_group(table):
    """How many of the table's rows the kernels add as bytes."""
    sources, scale = torch.zeros(1, len(table)), torch.ones(table.shape[3])
    return NativeKernels("generic").lookup_program(1, sources, table, scale, None, False).steps[0].group


@st.composite
def convolutions(draw):
    rank = draw(st.integers(1, 3))
    axes = lambda low, high: draw(st.tuples(*[st.integers(low, high)] * rank))  # noqa: E731
    padding = draw(st.sampled_from(["same", "valid", axes(0, 2)]))
    return [nn.Conv1d, nn.Conv2d, nn.Conv3d][rank - 1](
        draw(st.integers(1, 9)),
        draw(st.integers(1, 70)),
        axes(1, 3),
        1 if padding == "same" else axes(1, 3),
        padding,
        axes(1, 2),
        padding_mode=draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"])),
    ), axes(5, 7)
