"""The kernel that sums a 3×3 table by input pixel, against a convolution of whole numbers."""

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from torch.nn import functional

from tabconv_pl.kernels.graph import Graph, Port, executable
from tabconv_pl.layers import Window
from tabconv_pl.runtime import available_backends
from tabconv_pl.support.machine import torch_threads

BY_PIXEL = "lookup_by_pixel"
NATIVE = pytest.mark.parametrize("name", available_backends()[:-1])


def summed(name, codes, table, padding=1, dilation=1, stride=1, mode="zeros"):
    """The sums [N, C_out, H, W] for codes [N, H, W, S], and the operation that gave them."""
    graph, window = Graph(1), Window.with_padding((3, 3), stride, dilation, padding, mode)
    whole = graph.ending_in([graph.lookup(0, table, torch.ones(table.shape[3]), None, False, **window.attributes())])
    program = executable(whole, [Port((codes.shape[3], *codes.shape[1:3]), True, table.shape[2])], [False], name)
    out = torch.empty(len(codes), table.shape[3], *window.output_size(codes.shape[1:3]))
    program.run([codes.short().numpy(), out.numpy()], len(codes), torch.get_num_threads())
    return out, program.steps[0].operation


def convolved(codes, table, padding=1, dilation=1):
    """Each code is a channel of its own, which is 1 or 0."""
    channels = functional.one_hot(codes, table.shape[2]).flatten(3).permute(0, 3, 1, 2).float()
    weight = table.flatten(1, 2).permute(2, 1, 0).unflatten(2, (3, 3)).float()
    return functional.conv2d(channels, weight, padding=padding, dilation=dilation)


def random_table(s, k, outputs):
    table = torch.randint(-128, 128, (9, s, k, outputs), dtype=torch.int8)
    table[:, :, 0] = 0
    return table


@NATIVE
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(5, 14), st.integers(5, 14), st.integers(1, 90)),
    outputs=st.integers(1, 140),
    padding=st.tuples(st.integers(0, 4), st.integers(0, 4)),
    dilation=st.tuples(st.integers(1, 2), st.integers(1, 2)),
    threads=st.integers(1, 3),
)
@example(shape=(2, 70, 131, 3), outputs=65, padding=(1, 1), dilation=(1, 1), threads=2)  # several strips and tiles
@example(shape=(2, 61, 150, 9), outputs=8, padding=(3, 5), dilation=(3, 4), threads=3)
def test_any_geometry_gives_the_exact_sums(name, shape, outputs, padding, dilation, threads):
    codes, table = torch.randint(-2, 4, shape).clamp(min=0), random_table(shape[3], 4, outputs)
    with torch_threads(threads):
        out, operation = summed(name, codes, table, padding, dilation)
    assert torch.equal(out, convolved(codes, table, padding, dilation))
    assert operation == BY_PIXEL or min(a - b for a, b in zip(padding, dilation, strict=True)) < 0


@NATIVE
@pytest.mark.parametrize("entry", [-128, 127])
def test_the_longest_sums_of_extreme_entries(name, entry):
    codes, table = torch.ones(1, 5, 5, 400).long(), random_table(400, 2, 64)
    table[:, :, 1] = entry
    out, operation = summed(name, codes, table)
    assert (operation, int(out[0, 0, 2, 2])) == (BY_PIXEL, 9 * 400 * entry)
    assert torch.equal(out, convolved(codes, table))


@pytest.mark.parametrize(
    ("side", "window"), [(2, {}), (9, {"stride": 2}), (9, {"mode": "reflect"}), (200, {"dilation": 16, "padding": 16})]
)
def test_what_it_would_waste_its_reads_on_goes_by_output_position(side, window):
    codes = torch.zeros(1, side, side, 2).long()
    assert summed(available_backends()[0], codes, random_table(2, 2, 1), **window)[1] == "lookup_sparse"
