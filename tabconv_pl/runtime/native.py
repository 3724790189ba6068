"""The C++ kernels behind the reference's interface. `native/kernels.h` describes the packed layouts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakIdKeyDictionary

import tabconv_pl._native as _native
from tabconv_pl.runtime.reference import CODE, Kernels, is_narrow

# Packed copies live as long as their source, and outside the module so that they are neither saved nor copied.
_packed = WeakIdKeyDictionary()


class NativeKernels(Kernels):
    def __init__(self, name: str) -> None:
        self.name = name

    def nearest(self, rows: Tensor, directions: Tensor, offsets: Tensor) -> Tensor:
        kernel = _native.nearest_narrow if is_narrow(directions) else _native.nearest_wide
        return self._encode(kernel, rows, _cached(_pack_prototypes, directions, offsets))

    def lookup(
        self, codes: Tensor, sources: Tensor, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool
    ) -> Tensor:
        outputs = table.shape[3]
        out = codes.new_empty((len(codes), len(sources), outputs), dtype=torch.float32)
        head = (self.name, torch.get_num_threads(), _array(codes), _array(sources))
        tail = (np.zeros(outputs, np.float32) if bias is None else _array(bias), relu, out.numpy())
        if scale is None:
            _native.lookup_float(*head, _array(table), *tail)
        else:
            _native.lookup_int8(*head, _cached(_pack_table, table), _array(scale), *tail)
        return out

    def _encode(self, kernel: Callable[..., None], rows: Tensor, *parameters: np.ndarray) -> Tensor:
        codes = rows.new_empty(rows.shape[:2], dtype=CODE)
        kernel(self.name, torch.get_num_threads(), _array(rows), codes.numpy(), *parameters)
        return codes


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _cached(pack: Callable[..., Tensor], *tensors: Tensor) -> np.ndarray:
    """`pack(*tensors)`, computed again only when one of them has changed."""
    if any(tensor.is_inference() for tensor in tensors):  # these keep no version, so a change would go unseen
        return _array(pack(*tensors))
    stamp = [(tensor.data_ptr(), tensor._version) for tensor in tensors]
    entry: Any = _packed.get(tensors[0])
    if entry is None or entry[0] != stamp:
        entry = _packed[tensors[0]] = (stamp, _array(pack(*tensors)))
    return entry[1]


def _pack_prototypes(directions: Tensor, offsets: Tensor) -> Tensor:
    block, axis = _native.SCORE_BLOCK, 0 if is_narrow(directions) else 1
    prototypes = torch.cat([offsets[..., None], directions], 2).float()
    shape = list(prototypes.shape)
    shape[axis] = -shape[axis] % block
    padding = prototypes.new_zeros(shape)
    padding[..., 0] = -torch.inf
    return torch.cat([prototypes, padding], axis).unflatten(axis, (-1, block)).movedim(axis + 1, -1)


def _pack_table(table: Tensor) -> Tensor:
    block = _native.OUTPUT_BLOCK
    unsigned = pad(table, (0, -table.shape[3] % block)).view(torch.uint8) ^ 128
    halves = unsigned.unflatten(3, (-1, 2, block // 2)).movedim(3, 0)
    return torch.stack(halves.unbind(4), -1).flatten(4)
