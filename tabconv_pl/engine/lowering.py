"""Each module that the engine has, as steps of a native program."""

from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any

import torch
from torch import nn

from tabconv_pl.engine.simplify import Add
from tabconv_pl.layers import TableLayer, Window, fused
from tabconv_pl.network.modules import is_plain
from tabconv_pl.network.probe import DENSE_LAYERS
from tabconv_pl.runtime.program import Builder, Value


class UnsupportedError(Exception):
    """The message says what the engine lacks."""


@dataclass(frozen=True)
class Operand:
    value: Value
    shape: tuple[int, ...]  # of one image: channels, then the spatial size
    last_use: bool = False

    @property
    def size(self) -> tuple[int, ...]:
        return self.shape[1:]


def lower(builder: Builder, module: Any, *operands: Operand) -> Operand:
    for kinds, rule in RULES:
        if is_plain(module, *kinds):
            return rule(builder, module, *operands)
    raise UnsupportedError(type(module).__name__)


def _table(builder: Builder, layer: TableLayer, x: Operand) -> Operand:
    if not fused.can_fuse(layer):
        raise UnsupportedError("a table layer whose encoding cannot be fused")
    size = _output_size(layer.layout.window, x, layer.layout.channels)
    return Operand(fused.add_steps(builder, layer, x.value, x.size), (layer.outputs, *size))


def _dense(builder: Builder, layer: Any, x: Operand) -> Operand:
    if getattr(layer, "groups", 1) > 1:
        raise UnsupportedError("grouped convolution")
    window, value, (outputs, channels, *_) = Window.of(layer), x.value, layer.weight.shape
    size, sources = _output_size(window, x, channels), window.sources(x.size)
    matrix = layer.weight.detach().reshape(outputs, channels, -1).permute(2, 1, 0)
    live = (sources >= 0).any(0)
    if live.any() and (sources[:, live] >= 0).all() and not live.all():  # a tiny map: some taps see only padding
        sources, matrix = sources[:, live], matrix[live]
    elif window.kernel:
        if any(map(any, window.padding)):
            ones = (1,) * len(size)
            border = replace(window, kernel=ones, stride=ones, dilation=ones)
            value = builder.copy(value, border.sources(x.size))
            sources = replace(window, padding=((0, 0),) * len(size)).sources(border.output_size(x.size))
        if window.dilation[-1] == 1:  # the pixels under one row of the kernel follow each other in memory
            sources, matrix = (
                sources[:, :: window.kernel[-1]],
                matrix.reshape(-1, window.kernel[-1] * channels, outputs),
            )
    return Operand(builder.dense(value, sources, matrix, layer.bias), (outputs, *size))


def _clamp(builder: Builder, module: nn.Module, x: Operand) -> Operand:
    low, high = (module.min_val, module.max_val) if isinstance(module, nn.Hardtanh) else (0, inf)
    return Operand(builder.clamp(x.value, float(low), float(high), x.last_use), x.shape)


def _add(builder: Builder, module: Add, x: Operand, y: Operand) -> Operand:
    if x.shape != y.shape:
        raise UnsupportedError("an addition that broadcasts")
    return Operand(builder.add(x.value, y.value, (x.last_use, y.last_use)), x.shape)


def _flatten(builder: Builder, module: nn.Flatten, x: Operand) -> Operand:
    if module.start_dim != 1 or module.end_dim not in (-1, len(x.shape)):
        raise UnsupportedError("a partial flatten")
    return Operand(builder.flattened(x.value, x.last_use), (prod(x.shape),))


def _max_pool(builder: Builder, pool: nn.MaxPool2d, x: Operand) -> Operand:
    if pool.return_indices:
        raise UnsupportedError("pooling that returns indices")
    window = _pooling_window(pool, x)
    return Operand(builder.max_pool(x.value, window.sources(x.size)), (x.shape[0], *window.output_size(x.size)))


def _average_pool(builder: Builder, pool: nn.AvgPool2d, x: Operand) -> Operand:
    if pool.ceil_mode or pool.divisor_override:
        raise UnsupportedError("average pooling with ceil_mode or a divisor")
    window = _pooling_window(pool, x)
    sources = window.sources(x.size)
    divisors = ((sources >= 0) | pool.count_include_pad).sum(1)
    return Operand(builder.average_pool(x.value, sources, divisors), (x.shape[0], *window.output_size(x.size)))


def _adaptive_pool(builder: Builder, pool: nn.AdaptiveAvgPool2d, x: Operand) -> Operand:
    _require_image(x)
    size = tuple(wanted or side for wanted, side in zip(_pair(pool.output_size), x.size, strict=True))
    if any(side % wanted for wanted, side in zip(size, x.size, strict=True)):
        raise UnsupportedError("adaptive pooling with uneven windows")
    kernel: Any = tuple(side // wanted for wanted, side in zip(size, x.size, strict=True))
    if size == x.size and x.last_use:
        return Operand(x.value, x.shape)
    return _average_pool(builder, nn.AvgPool2d(kernel), x)


def _pooling_window(pool: Any, x: Operand) -> Window:
    _require_image(x)
    kernel, stride, dilation = _pair(pool.kernel_size), _pair(pool.stride), _pair(getattr(pool, "dilation", 1))
    size = pool(torch.empty(1, 1, *x.size, device="meta")).shape[2:]
    # With ceil_mode the last window reaches further than the padding asked for.
    padding = tuple(
        (before, max(before, (size[axis] - 1) * stride[axis] + dilation[axis] * (kernel[axis] - 1) + 1 - side - before))
        for axis, (side, before) in enumerate(zip(x.size, _pair(pool.padding), strict=True))
    )
    return Window(kernel, stride, dilation, padding)


def _output_size(window: Window, x: Operand, channels: int) -> tuple[int, ...]:
    if len(x.size) != len(window.kernel) or x.shape[0] != channels:
        raise UnsupportedError(f"this layer on inputs of shape {list(x.shape)}")
    return window.output_size(x.size)


def _require_image(x: Operand) -> None:
    if len(x.size) != 2:
        raise UnsupportedError("pooling of an input with no batch axis")


def _pair(value: Any) -> tuple[int, ...]:
    return (tuple(value) * 2)[:2] if isinstance(value, tuple | list) else (value, value)


RULES: list[tuple[tuple[type[nn.Module], ...], Any]] = [
    ((TableLayer,), _table),
    (DENSE_LAYERS, _dense),
    ((nn.ReLU, nn.Hardtanh), _clamp),
    ((Add,), _add),
    ((nn.Flatten,), _flatten),
    ((nn.MaxPool2d,), _max_pool),
    ((nn.AvgPool2d,), _average_pool),
    ((nn.AdaptiveAvgPool2d,), _adaptive_pool),
]
