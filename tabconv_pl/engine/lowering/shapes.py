"""Operators that only move values: reshaping, and joining or splitting channels."""

from itertools import accumulate
from typing import Any

import numpy as np

from tabconv_pl.engine.lowering.resampling import resample
from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule
from tabconv_pl.runtime.steps import Value


@rule("contiguous", "clone", "detach", "alias", "to", "_to_copy", "type_as")
def same(site: Site, x: Operand, *options: Any, **more: Any) -> Value:
    return x.value


@rule("dropout", "feature_dropout", "alpha_dropout", "feature_alpha_dropout")
def dropout(site: Site, x: Operand, share: float, training: bool) -> Value:
    require(not training, "dropout that stays on")
    return x.value


@rule("view", "reshape", "squeeze", "unsqueeze", "unflatten", any_batch=False)
def reshape(site: Site, x: Operand, *shape: Any) -> Value:
    require(site.call.results[0].is_float32, "a view of another type")
    return site.builder.reshaped(x.value, site.shape()[0], x.last_use)


@rule("flatten")
def flatten(site: Site, x: Operand, first: int = 0, last: int = -1) -> Value:
    require(x.axis(first), "flatten across images")
    return reshape(site, x)


@rule("cat", "concat", "concatenate")
def concatenate(site: Site, parts: list[Any], dim: int = 0) -> Value:
    require(all(isinstance(x, Operand) and x.axis(dim) == 1 for x in parts), "cat along anything but channels")
    return _channels(site, [(x.value, 0, x.shape[0]) for x in parts])


@rule("slice", any_batch=False)
def cut(site: Site, x: Operand, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1) -> Value:
    if site.shape() == x.shape:
        return x.value
    if x.axis(dim) != 1:
        return resample(site, x)
    require(step == 1, "a slice of channels with a step")
    return _channels(site, [(x.value, range(x.shape[0])[start:end].start, site.shape()[0])])


@rule("select")
def select(site: Site, x: Operand, dim: int, index: int) -> Value:
    require(x.axis(dim) == 1, "select along anything but channels")
    return site.builder.reshaped(_channels(site, [(x.value, index % x.shape[0], 1)]), site.shape()[0], last_use=True)


@rule("split", "split_with_sizes", "chunk")
def split(site: Site, x: Operand, sizes: Any, dim: int = 0) -> list[Value]:
    require(x.axis(dim) == 1, "a split along anything but channels")
    counts = [result.shape[1] for result in site.call.results]
    require(all(counts), "an empty split")
    return [
        _channels(site, [(x.value, end - count, count)]) for end, count in zip(accumulate(counts), counts, strict=True)
    ]


def _channels(site: Site, parts: list[tuple[Value, int, int]]) -> Value:
    """From each value, so many channels from a first."""
    ranges = np.array([part[1:] for part in parts], np.int32)
    out = Value(parts[0][0].pixels, int(ranges[:, 1].sum()))
    return site.builder.step("concatenate", [part[0] for part in parts], out, integers=ranges)
