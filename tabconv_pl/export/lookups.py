"""A table layer in operators that ONNX has."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding

from tabconv_pl.kinds import TableLayer


class PortableTable(nn.Module):
    """A table layer without native kernels and without branches on data. One tap at a time bounds the memory."""

    def __init__(self, layer: TableLayer) -> None:
        super().__init__()
        self.layout, self.relu = layer.layout, layer.relu
        self.coder = layer.coder.train()  # training mode runs the plain PyTorch kernels
        self.tables = nn.ParameterList(nn.Parameter(tap.flatten(0, 1).clone(), False) for tap in layer.table)
        self.first_rows = nn.Buffer(torch.arange(layer.layout.s, dtype=torch.int32) * layer.k)
        self.scale, self.bias = (None if x is None else nn.Buffer(x) for x in (layer.scale, layer.bias))
        self.taps: dict[tuple[int, ...], list[tuple[int, Tensor, Tensor | None]]] = {}

    def forward(self, x: Tensor) -> Tensor:
        layout, window = self.layout, self.layout.window
        size, axis = window.size_of(x), window.channel_axis(x)
        subvectors = layout.split(layout.rows(x))
        rows = self.coder(subvectors.flatten(0, 1)).int().reshape(subvectors.shape[:3]) + self.first_rows
        out: Any = None
        for tap, pixels, inside in self._live_taps(size):
            sums = embedding(rows.index_select(1, pixels), self.tables[tap]).float().sum(2)
            sums = sums if inside is None else sums * inside
            out = sums if out is None else out + sums
        out = out if self.scale is None else out * self.scale
        out = out if self.bias is None else out + self.bias
        out = (out.relu() if self.relu else out).reshape(*x.shape[:axis], *window.output_size(size), out.shape[2])
        return out.movedim(-1, axis).contiguous()

    def _live_taps(self, size: tuple[int, ...]) -> list[tuple[int, Tensor, Tensor | None]]:
        """Each tap that sees the image, the pixel under it at each position, and where that is no padding."""
        if size not in self.taps:
            columns = list(enumerate(self.layout.sources(size).long().unbind(1)))
            live = [(tap, pixels) for tap, pixels in columns if pixels.max() >= 0] or columns[:1]
            self.taps[size] = [
                (tap, pixels.clamp(min=0), None if pixels.min() >= 0 else (pixels >= 0).float()[:, None])
                for tap, pixels in live
            ]
        return self.taps[size]
