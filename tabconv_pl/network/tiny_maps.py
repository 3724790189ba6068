"""Faster training on a CPU for networks whose feature maps shrink to a few pixels.

On 32×32 images the late stages of a ResNet see 2×2 and 1×1 maps. There oneDNN's backward pass takes
up to seven times as long as the layer's arithmetic, most of which is spent on padding anyway.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

MAX_PIXELS = 4


class TinyMapsAsProducts(TorchFunctionMode):
    """While active, a convolution over a tiny map runs as one matrix product with the same result."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is torch.conv2d and len(args) == 7:
            x, weight, bias, stride, padding, dilation, groups = args
            plain = groups == 1 and dilation == (1, 1) and not isinstance(padding, str)
            if plain and x.is_cpu and x.ndim == 4 and x.shape[2] * x.shape[3] <= MAX_PIXELS:
                return _as_product(x, weight, bias, stride, padding)
        return func(*args, **(kwargs or {}))


def _as_product(x: Tensor, weight: Tensor, bias: Tensor | None, stride: Sequence[int], pad: Sequence[int]) -> Tensor:
    pixels, taps = x.permute(0, 2, 3, 1), weight.permute(0, 2, 3, 1)
    rows, columns = (_overlaps(x.shape[2 + axis], weight.shape[2 + axis], stride[axis], pad[axis]) for axis in (0, 1))
    outputs = [
        functional.linear(pixels[:, top, left].flatten(1), taps[:, tap_top, tap_left].flatten(1), bias)
        for top, tap_top in rows
        for left, tap_left in columns
    ]
    return torch.stack(outputs, 1).unflatten(1, (len(rows), len(columns))).permute(0, 3, 1, 2)


def _overlaps(size: int, kernel: int, stride: int, padding: int) -> list[tuple[slice, slice]]:
    """For each output position along one axis: the pixels under the kernel, and the taps over them."""
    overlaps = []
    for start in range(-padding, size + padding - kernel + 1, stride):
        first = max(start, 0)
        last = max(first, min(start + kernel, size))
        overlaps.append((slice(first, last), slice(first - start, last - start)))
    return overlaps
