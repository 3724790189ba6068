"""The C++ kernels behind the reference's interface."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import tabconv_pl._native as _native
from tabconv_pl.kernels import nodes, packing
from tabconv_pl.kernels.reference import Kernels, grid_bits, is_narrow
from tabconv_pl.runtime.graph import Graph, Plan, Port


class NativeKernels(Kernels):
    def __init__(self, name: str) -> None:
        self.name = name

    def nearest(self, rows: Tensor, directions: Tensor, offsets: Tensor) -> Tensor:
        if is_narrow(directions):
            return self._encode(_native.nearest_narrow, rows, *map(packing.array, (directions, offsets)))
        return self._encode(_native.nearest_wide, rows, packing.cached(packing.wide_prototypes, directions, offsets))

    def grid(self, rows: Tensor, scales: Tensor, offsets: Tensor, cells: Tensor) -> Tensor:
        bits = grid_bits(cells, rows.shape[2])
        return self._encode(_native.grid, rows, *map(packing.array, (scales, offsets, cells)), bits)

    def signs(self, rows: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
        return self._encode(
            _native.signs, rows, packing.cached(packing.hyperplanes, normals, offsets), offsets.shape[1]
        )

    def descend(self, rows: Tensor, coordinates: Tensor, thresholds: Tensor) -> Tensor:
        return self._encode(_native.descend, rows, packing.array(coordinates), packing.array(thresholds))

    def lookup(
        self, codes: Tensor, sources: Tensor, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool
    ) -> Tensor:
        plan = self.lookup_plan(codes.shape[1], sources, table, scale, bias, relu)
        out = torch.empty(len(codes), len(sources), table.shape[3], dtype=torch.float32)
        plan.run([packing.array(codes), out.numpy()], len(codes), torch.get_num_threads())
        return out

    def lookup_plan(
        self, pixels: int, sources: Tensor, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool
    ) -> Plan:
        graph, (_, s, k, _) = Graph(1), table.shape
        graph.outputs = [nodes.lookup(graph, 0, table, scale, bias, relu, sources=packing.array(sources.int()))]
        return Plan(graph, [Port((s, pixels), k=k)], [True], self.name, torch.get_num_threads())

    def _encode(self, kernel: Callable[..., None], rows: Tensor, *parameters: object) -> Tensor:
        codes = np.empty(rows.shape[:2], np.int16)
        kernel(self.name, torch.get_num_threads(), packing.array(rows), codes, *parameters)
        return torch.from_numpy(codes)
