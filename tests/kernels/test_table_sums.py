"""The kernels that sum a table by input pixel and by byte shuffles, against a convolution of whole numbers."""

from pathlib import Path

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from torch.nn import functional

from tabconv_pl.kernels.graph import Graph, Port, executable
from tabconv_pl.layers import Window
from tabconv_pl.runtime import available_backends
from tabconv_pl.support.machine import torch_threads

BY_PIXEL, BY_SHUFFLE = "lookup_by_pixel", "lookup_by_shuffle"
NATIVE = pytest.mark.parametrize("name", available_backends()[:-1])
HAS_VBMI = "avx512" in available_backends() and "avx512vbmi" in Path("/proc/cpuinfo").read_text()
VBMI = pytest.mark.skipif(not HAS_VBMI, reason="check_kernels.cpp runs the shuffles without VBMI")


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


def summed(name, codes, table, kernel=(3, 3), stride=1, padding=1, dilation=1, mode="zeros", density=1.0):
    """The sums [N, C_out, H, W] for codes [N, H, W, S], and the operation that gave them."""
    graph, window = Graph(1), Window.with_padding(kernel, stride, dilation, padding, mode)
    attributes = window.attributes() | {"density": density}
    whole = graph.ending_in([graph.lookup(0, table, torch.ones(table.shape[3]), None, False, **attributes)])
    program = executable(whole, [Port((codes.shape[3], *codes.shape[1:3]), True, table.shape[2])], [False], name)
    out = torch.empty(len(codes), table.shape[3], *window.output_size(codes.shape[1:3]))
    program.run([codes.short().numpy(), out.numpy()], len(codes), torch.get_num_threads())
    return out, program.steps[0].operation


def convolved(codes, table, kernel=(3, 3), stride=1, padding=1, dilation=1):
    """Each code is a channel of its own, which is 1 or 0."""
    channels = functional.one_hot(codes, table.shape[2]).flatten(3).permute(0, 3, 1, 2).float()
    weight = table.flatten(1, 2).permute(2, 1, 0).unflatten(2, kernel).float()
    return functional.conv2d(channels, weight, None, stride, padding, dilation)


def random_table(s, k, outputs, taps=9):
    table = torch.randint(-128, 128, (taps, s, k, outputs), dtype=torch.int8)
    table[:, :, 0] = 0
    return table


def operation_of_exact_sums(name, shape, k, outputs, window, threads):
    """`window` is the kernel, the stride, the padding and the dilation."""
    codes = torch.randint(-k // 2, k, shape).clamp(min=0)
    table = random_table(shape[3], k, outputs, window[0][0] * window[0][1])
    with torch_threads(threads):
        out, operation = summed(name, codes, table, *window)
    assert torch.equal(out, convolved(codes, table, *window))
    return operation


@NATIVE
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(9, 14), st.integers(9, 14), st.integers(1, 90)),
    outputs=st.integers(1, 260),
    kernel=pairs(1, 3),
    stride=pairs(1, 2),
    more_padding=pairs(0, 3),
    dilation=pairs(1, 2),
    threads=st.integers(1, 3),
)
@example((2, 70, 131, 3), 65, (3, 3), (1, 1), (0, 0), (1, 1), 2)  # several strips and tiles
@example((2, 61, 150, 9), 8, (3, 3), (1, 1), (0, 1), (3, 4), 3)
@example((2, 75, 141, 5), 256, (3, 3), (2, 2), (0, 0), (1, 1), 2)
@example((2, 40, 70, 300), 128, (1, 1), (1, 1), (0, 0), (1, 1), 2)
def test_any_small_window_goes_by_pixel(name, shape, outputs, kernel, stride, more_padding, dilation, threads):
    padding = tuple(k // 2 * d + more for k, d, more in zip(kernel, dilation, more_padding, strict=True))
    assert operation_of_exact_sums(name, shape, 17, outputs, (kernel, stride, padding, dilation), threads) == BY_PIXEL


@VBMI
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(34, 38), st.integers(34, 38), st.sampled_from([16, 48])),
    k=st.integers(2, 16),
    outputs=st.integers(1, 140),
    window=st.tuples(pairs(1, 5), pairs(1, 2), pairs(0, 3), pairs(1, 2)),
    threads=st.integers(1, 3),
)
def test_sixteen_prototypes_go_by_shuffles(shape, k, outputs, window, threads):
    assert operation_of_exact_sums("avx512", shape, k, outputs, window, threads) == BY_SHUFFLE


@VBMI
@pytest.mark.parametrize("density", [0.1, None])
def test_shuffles_are_not_taken_where_zeros_are_many_or_unknown(density):
    codes = torch.zeros(1, 30, 30, 16).long()
    assert summed("avx512", codes, random_table(16, 16, 64), density=density)[1] == BY_PIXEL


@NATIVE
@pytest.mark.parametrize("entry", [-128, 127])
@pytest.mark.parametrize("k", [2, 17])
def test_the_longest_sums_of_extreme_entries(name, entry, k):
    operation = BY_SHUFFLE if HAS_VBMI and name in ("amx", "avx512") and k == 2 else BY_PIXEL
    codes, table = torch.ones(1, 16, 16, 400).long(), random_table(400, k, 64)
    table[:, :, 1] = entry
    out, taken = summed(name, codes, table)
    assert (taken, int(out[0, 0, 2, 2])) == (operation, 9 * 400 * entry)
    assert torch.equal(out, convolved(codes, table))


@pytest.mark.parametrize(
    ("side", "window"), [(2, {}), (9, {"stride": 3}), (9, {"mode": "reflect"}), (200, {"dilation": 16, "padding": 16})]
)
def test_what_would_waste_reads_goes_by_output_position(side, window):
    codes = torch.zeros(1, side, side, 2).long()
    assert summed(available_backends()[0], codes, random_table(2, 2, 1), **window)[1] == "lookup_sparse"
