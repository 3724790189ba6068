"""The C++ kernels behind the reference's interface, and the choice between the two."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tabconv_pl.kernels.graph import Graph, Port, as_array, cached, executable, native
from tabconv_pl.kernels.reference import NARROW_V, Kernels, grid_bits, is_narrow
from tabconv_pl.runtime import backend


def backend_for(device: torch.device, training: bool = False) -> str:
    return backend() if device.type == "cpu" and not training else "torch"


def kernels_for(device: torch.device, training: bool) -> Kernels:
    return Kernels() if (name := backend_for(device, training)) == "torch" else NativeKernels(name)


class NativeKernels(Kernels):
    def __init__(self, name: str) -> None:
        self.name = name

    def nearest(self, rows: Tensor, directions: Tensor, offsets: Tensor) -> Tensor:
        if is_narrow(directions):
            return self._encode(native().nearest_narrow, rows, *map(as_array, (directions, offsets)))
        return self._encode(native().nearest_wide, rows, cached(_wide_prototypes, directions, offsets))

    def grid(self, rows: Tensor, scales: Tensor, offsets: Tensor, cells: Tensor) -> Tensor:
        bits = grid_bits(cells, rows.shape[2])
        return self._encode(native().grid, rows, *map(as_array, (scales, offsets, cells)), bits)

    def signs(self, rows: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
        return self._encode(native().signs, rows, cached(_hyperplanes, normals, offsets), offsets.shape[1])

    def descend(self, rows: Tensor, coordinates: Tensor, thresholds: Tensor) -> Tensor:
        return self._encode(native().descend, rows, as_array(coordinates), as_array(thresholds))

    def tabulate(self, prototypes: Tensor, weights: Tensor, multipliers: Tensor) -> Tensor:
        if prototypes.shape[2] > NARROW_V:
            return super().tabulate(prototypes, weights, multipliers)
        table = weights.new_empty(len(weights), *prototypes.shape[:2], len(multipliers))
        native().tabulate(self.name, torch.get_num_threads(), *map(as_array, (prototypes, weights, multipliers, table)))
        return table

    def lookup(
        self, codes: Tensor, sources: Tensor, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool
    ) -> Tensor:
        program = self.lookup_program(codes.shape[1], sources, table, scale, bias, relu)
        out = torch.empty(len(codes), len(sources), table.shape[3], dtype=torch.float32)
        program.run([as_array(codes), out.numpy()], len(codes), torch.get_num_threads())
        return out

    def lookup_program(
        self, pixels: int, sources: Tensor, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool
    ) -> Any:
        graph, (_, s, k, _) = Graph(1), table.shape
        out = graph.lookup(0, table, scale, bias, relu, sources=as_array(sources.int()))
        return executable(graph.ending_in([out]), [Port((s, pixels), k=k)], [True], self.name)

    def _encode(self, kernel: Callable[..., None], rows: Tensor, *parameters: object) -> Tensor:
        codes = np.empty(rows.shape[:2], np.int16)
        kernel(self.name, torch.get_num_threads(), as_array(rows), codes, *parameters)
        return torch.from_numpy(codes)


def _wide_prototypes(directions: Tensor, offsets: Tensor) -> np.ndarray:
    """As `Wide` in native/kernels/encoders.h lays them out."""
    (_, k, v), block, length = directions.shape, native().OUTPUT_BLOCK, native().WIDE_LENGTH
    directions = pad(directions.detach().float(), (0, v % 2, 0, -k % block)).contiguous()
    steps = (torch.linalg.vector_norm(directions, dim=2, dtype=torch.float64) / length).float()
    pairs = (directions / steps[..., None]).nan_to_num_(0, 0, 0).round_().clamp_(-length, length).short()
    floats = torch.stack([pad(offsets.detach().float(), (0, -k % block), value=-torch.inf), steps], 2)
    joined = torch.cat([floats.view(torch.int32), pairs.view(torch.int32)], 2)
    return as_array(joined.unflatten(1, (-1, native().PANEL)).movedim(2, -1))


def _hyperplanes(normals: Tensor, offsets: Tensor) -> np.ndarray:
    planes = torch.cat([offsets[..., None], normals], 2).float().mT
    return as_array(pad(planes, (0, native().PANEL - planes.shape[2])))
