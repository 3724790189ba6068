"""Which input pixels a layer reads for each output position."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tabconv_pl.errors import TabConvError

DenseLayer = nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.Linear

PADDING_MODES = {"zeros": 0, "constant": 0, "reflect": 1, "replicate": 2, "circular": 3}  # as in docs/format.md


@dataclass(frozen=True)
class Window:
    """A convolution's geometry, one item for each spatial axis. A linear layer is the case of no axes."""

    kernel: tuple[int, ...] = ()
    stride: tuple[int, ...] = ()
    dilation: tuple[int, ...] = ()
    padding: tuple[tuple[int, int], ...] = ()
    padding_mode: str = "zeros"

    @classmethod
    def of(cls, layer: DenseLayer) -> "Window":
        if isinstance(layer, nn.Linear):
            return cls()
        return cls.with_padding(layer.kernel_size, layer.stride, layer.dilation, layer.padding, layer.padding_mode)

    @classmethod
    def with_padding(cls, kernel: Any, stride: Any, dilation: Any, padding: Any, mode: str = "zeros") -> "Window":
        """From arguments as PyTorch takes them: one number can stand for all axes, and padding can be a word."""

        def each(value: Any) -> tuple[int, ...]:
            return (((value,) if isinstance(value, int) else tuple(value)) * len(kernel))[: len(kernel)]

        if isinstance(padding, str):
            spans = [d * (k - 1) * (padding == "same") for k, d in zip(kernel, each(dilation), strict=True)]
        else:
            spans = [2 * amount for amount in each(padding)]
        return cls(each(kernel), each(stride), each(dilation), tuple((x // 2, x - x // 2) for x in spans), mode)

    @property
    def taps(self) -> int:
        return prod(self.kernel)

    def channel_axis(self, x: Tensor) -> int:
        return x.ndim - len(self.kernel) - 1

    def size_of(self, x: Tensor) -> tuple[int, ...]:
        return tuple(x.shape[x.ndim - len(self.kernel) :])

    def output_size(self, size: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(
            (side + sum(padding) - dilation * (kernel - 1) - 1) // stride + 1
            for side, kernel, stride, dilation, padding in zip(
                size, self.kernel, self.stride, self.dilation, self.padding, strict=True
            )
        )

    def pixels(self, x: Tensor) -> Tensor:
        """[..., C, *size] to [N, pixels, C]; a view, if `x` is channels-last."""
        channels = self.channel_axis(x)
        return x.movedim(channels, -1).reshape(-1, prod(self.size_of(x)), x.shape[channels])

    def image(self, positions: Tensor, x: Tensor) -> Tensor:
        """[N, positions, C_out] to the layer's output for the input `x`, in the memory format of `x`."""
        channels = self.channel_axis(x)
        shape = (*x.shape[:channels], *self.output_size(self.size_of(x)), positions.shape[2])
        image = positions.view(shape).movedim(-1, channels)
        channels_last = x.stride(channels) == 1 and not x.is_contiguous()
        return image if channels_last else image.contiguous()

    def as_weight(self, matrix: Tensor) -> Tensor:
        """[taps, width, C_out] to a dense layer's weight [C_out, C_in, *kernel]."""
        return matrix.permute(2, 1, 0).reshape(matrix.shape[2], -1, *self.kernel)

    def convolve(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """The dense layer with this geometry."""
        if not self.kernel:
            return functional.linear(x, weight, bias)
        padding = tuple(before for before, _ in self.padding)
        if self.padding_mode != "zeros" or any(before != after for before, after in self.padding):
            mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
            x, padding = functional.pad(x, sum(reversed(self.padding), ()), mode), (0,) * len(padding)
        convolution: Any = (torch.conv1d, torch.conv2d, torch.conv3d)[len(self.kernel) - 1]
        groups = x.shape[self.channel_axis(x)] // weight.shape[1]
        return convolution(x, weight, bias, self.stride, padding, self.dilation, groups)

    def sources(self, size: tuple[int, ...]) -> Tensor:
        """int32 [positions, taps]: the pixel that each tap reads, or -1 for a zero of the padding."""
        return _sources(self, size)

    def attributes(self) -> dict[str, Any]:
        """For a node of a native graph."""
        axes = zip(self.kernel, self.stride, self.dilation, self.padding, strict=True)
        rows = np.array([(*axis, *padding) for *axis, padding in axes], np.int32).reshape(-1, 5)
        return {"window": rows, "padding_mode": PADDING_MODES[self.padding_mode]}


@lru_cache(maxsize=512)
@torch.inference_mode(False)
def _sources(window: Window, size: tuple[int, ...]) -> Tensor:
    sources = torch.zeros(1, 1, dtype=torch.int32)
    for axis, (side, positions) in enumerate(zip(size, window.output_size(size), strict=True)):
        if positions < 1:
            raise TabConvError(f"An input of size {size} is smaller than the kernel {window.kernel}. Use a larger one.")
        starts = torch.arange(positions) * window.stride[axis] - window.padding[axis][0]
        reads = starts[:, None] + torch.arange(window.kernel[axis]) * window.dilation[axis]
        inner, outer = _resolve_padding(reads, side, window.padding_mode)[None, :, None, :], sources[:, None, :, None]
        joined = torch.where((outer < 0) | (inner < 0), -1, outer * side + inner)
        sources = joined.flatten(2).flatten(0, 1).int()
    return sources


def _resolve_padding(reads: Tensor, side: int, mode: str) -> Tensor:
    if mode == "circular":
        return reads % side
    if mode == "replicate":
        return reads.clamp(0, side - 1)
    if mode == "reflect":
        return side - 1 - (side - 1 - reads.abs()).abs()
    return torch.where((reads < 0) | (reads >= side), -1, reads)
