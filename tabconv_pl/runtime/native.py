"""The C++ kernels behind the reference's interface."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import tabconv_pl._native as _native
from tabconv_pl.runtime import packing, weighted
from tabconv_pl.runtime.program import Builder
from tabconv_pl.runtime.reference import Kernels, grid_bits, is_narrow
from tabconv_pl.runtime.steps import Kind, Value


class NativeKernels(Kernels):
    def __init__(self, name: str) -> None:
        self.name = name

    def nearest(self, rows: Tensor, directions: Tensor, offsets: Tensor) -> Tensor:
        if is_narrow(directions):
            return self._encode(_native.nearest_narrow, rows, packing.cached(packing.prototypes, directions, offsets))
        return self._encode(_native.nearest_wide, rows, packing.cached(packing.wide_prototypes, directions, offsets))

    def grid(self, rows: Tensor, scales: Tensor, offsets: Tensor, cells: Tensor) -> Tensor:
        bits = grid_bits(cells, rows.shape[2])
        return self._encode(_native.grid, rows, packing.grid(scales, offsets), packing.array(cells), bits)

    def signs(self, rows: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
        return self._encode(
            _native.signs, rows, packing.cached(packing.hyperplanes, normals, offsets), offsets.shape[1]
        )

    def descend(self, rows: Tensor, coordinates: Tensor, thresholds: Tensor) -> Tensor:
        return self._encode(_native.descend, rows, packing.array(coordinates), packing.array(thresholds))

    def lookup(
        self, codes: Tensor, sources: Tensor, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool
    ) -> Tensor:
        images, pixels, s = codes.shape
        builder, given = Builder(), Value(pixels, s, Kind.CODES, table.shape[2])
        result = weighted.lookup(builder, given, sources, table, scale, bias, relu)
        out = torch.empty(images, result.pixels, result.channels, dtype=torch.float32)
        builder.build(self.name, [given], [result]).run(
            [packing.array(codes), out.numpy()], images, torch.get_num_threads()
        )
        return out

    def _encode(self, kernel: Callable[..., None], rows: Tensor, *parameters: object) -> Tensor:
        codes = np.empty(rows.shape[:2], np.int16)
        kernel(self.name, torch.get_num_threads(), packing.array(rows), codes, *parameters)
        return torch.from_numpy(codes)
