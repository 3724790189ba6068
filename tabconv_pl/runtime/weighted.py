"""The steps of convolutions and linear layers in each of their forms: float32, int8 and tables."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tabconv_pl._native import OUTPUT_BLOCK
from tabconv_pl.runtime import packing
from tabconv_pl.runtime.program import Builder
from tabconv_pl.runtime.reference import grid_bits, has_free_zero
from tabconv_pl.runtime.runs import Runs, chunk_of, row_blocks
from tabconv_pl.runtime.steps import Activation, Encoding, Kind, Value


def dense(builder: Builder, x: Value, runs: Runs, weight: Tensor) -> Value:
    """`weight` is [C_out, C_in / groups, *kernel]."""
    groups, out = x.channels // weight.shape[1], Value(len(runs.starts), len(weight))
    x, starts = _with_padding(builder, x, runs)
    if groups == 1:
        weights, firsts, run = (
            packing.cached(packing.dense_weights, weight, taps=runs.taps),
            None,
            runs.span * x.channels,
        )
    else:
        weights, firsts, run = packing.cached(packing.grouped_weights, weight, groups=groups, taps=runs.taps)
        starts = (starts[..., None] + torch.arange(runs.span)).flatten(1)
    terms = _terms(runs.sources, weight.shape[1], out)
    return builder.step("dense", [x], out, starts, weights=weights, integers=firsts, parameters=(run,), **terms)


def depthwise(builder: Builder, x: Value, sources: Tensor, weight: Tensor) -> Value:
    weights, out = packing.cached(packing.depthwise_weights, weight), Value(len(sources), len(weight))
    return builder.step("depthwise", [x], out, sources, weights=weights, **_terms(sources, 1, out))


def int8(builder: Builder, x: Value, runs: Runs, matrix: Tensor, scales: Tensor, zeros: Tensor, order: Tensor) -> Value:
    """The sums of an `Int8Layer`."""
    out, shape = Value(len(runs.starts), matrix.shape[2]), {"taps": runs.taps, "span": runs.span}
    fields: dict = _terms(runs.sources, x.channels, out)
    ranges = packing.array(packing.whole_blocks(torch.stack([scales, zeros + 0.5])))
    if zeros.any():
        x, starts = _with_padding(builder, x, runs)
        levels = builder.encode(x, Encoding(Value(x.pixels, x.channels, Kind.LEVELS), ranges))
        fields["weights"], fields["integers"] = packing.cached(packing.int8_weights, matrix, zeros, **shape)
        run = -(-runs.span * x.channels // 8) * 8
        return builder.step("dense_int8", [levels], out, starts, parameters=(run,), **fields)
    pairs = -(-x.channels // 2)
    levels = builder.encode(x, Encoding(Value(x.pixels, 2 * pairs, Kind.LEVELS), ranges))
    fields |= _listing(runs, pairs, out.channels) | {"order": packing.pairing(order)}
    fields["weights"], fields["integers"] = packing.cached(packing.paired_weights, matrix, order, **shape)
    return builder.step("sparse_int8", [levels], out, runs.starts, **fields)


def can_fuse_encoding(s: int, v: int, channels: int, order: tuple[int, ...] | None) -> bool:
    """Whether each subvector lies within one block of outputs."""
    whole = s * v == channels and (OUTPUT_BLOCK % v == 0 or channels <= OUTPUT_BLOCK)
    local = all(place // OUTPUT_BLOCK == channel // OUTPUT_BLOCK for place, channel in enumerate(order or ()))
    return whole and local


def nearest(builder: Builder, x: Value, directions: Tensor, offsets: Tensor, order: tuple[int, ...] | None) -> Value:
    (s, k), packed = offsets.shape, packing.cached(packing.prototypes, directions, offsets)
    return builder.encode(x, Encoding(Value(x.pixels, s, Kind.CODES, k), packed, _places(order)))


def grid(
    builder: Builder, x: Value, scales: Tensor, offsets: Tensor, cells: Tensor, k: int, order: tuple[int, ...] | None
) -> Value:
    (s, v), packed = scales.shape, packing.grid(scales, offsets, order)
    codes = Value(x.pixels, s, Kind.CODES, k)
    return builder.encode(x, Encoding(codes, packed, _places(order), packing.array(cells), grid_bits(cells, v)))


def lookup(
    builder: Builder,
    codes: Value,
    sources: Tensor,
    table: Tensor,
    scale: Tensor | None,
    bias: Tensor | None,
    relu: bool,
    runs: Runs | None = None,
) -> Value:
    """As `Kernels.lookup`. `runs` are those of the sources, where they are a window's."""
    out, free_zero = Value(len(sources), table.shape[3]), packing.cached(has_free_zero, table)
    fields: dict = _terms(sources, codes.channels, out)
    if scale is None:
        fields |= {"weights": packing.array(table.float()), "parameters": (int(free_zero),)}
        builder.step("lookup_float", [codes], out, sources, **fields)
    elif free_zero:
        runs = runs or Runs.of(sources)
        entries = packing.cached(packing.sparse_table, table, taps=runs.taps, span=runs.span)
        fields |= _listing(runs, codes.channels, out.channels, codes.k)
        builder.step("lookup_sparse", [codes], out, runs.starts, weights=entries, **fields)
    else:
        entries, floors, group = packing.cached(packing.int8_table, table)
        fields |= {"weights": entries, "integers": floors, "parameters": (group,)}
        builder.step("lookup_bytes", [codes], out, sources, **fields)
    out = builder.affine(out, scale, bias)
    return builder.activate(out, True, Activation.CLAMP, 0.0) if relu else out


def _listing(runs: Runs, words: int, outputs: int, k: int = 0) -> dict[str, Any]:
    parameters = (chunk_of(words, runs.span, outputs, k), runs.span, runs.lines.shape[1], row_blocks(outputs))
    return {"lines": packing.array(runs.lines.int()), "parameters": parameters}


def _with_padding(builder: Builder, x: Value, runs: Runs) -> tuple[Value, Tensor]:
    """An image in which each run is consecutive pixels, and the first of each."""
    if runs.in_place is not None:
        return x, runs.in_place
    return builder.copy(x, runs.lines.view(-1, 1)), runs.starts


def _terms(sources: Tensor, channels: int, out: Value) -> dict[str, int]:
    return {"terms": int((sources >= 0).sum()) * channels * out.channels}


def _places(order: tuple[int, ...] | None) -> np.ndarray | None:
    return None if order is None else np.array(order, np.int32) % OUTPUT_BLOCK
