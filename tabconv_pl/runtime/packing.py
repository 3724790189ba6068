"""Weights in the order that the kernels read them. `native/kernels.h` and `native/lookup.h` define the layouts."""

import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakIdKeyDictionary

from tabconv_pl._native import OUTPUT_BLOCK, PANEL, SPARSE_FLOOR, WIDE_LENGTH
from tabconv_pl.runtime.reference import has_free_zero

HUGE_PAGE = 2 << 20

Packed = TypeVar("Packed")

# Packed copies live as long as their source, and outside the module so that they are neither saved nor copied.
_packed = WeakIdKeyDictionary()


class PackedTable(NamedTuple):
    entries: np.ndarray
    floors: np.ndarray | None  # a sparse table has none
    group: int


def array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())


def stamp(*tensors: Tensor) -> object:
    """A value that changes when a tensor does. Inference tensors keep no version, so theirs always changes."""
    try:
        return [(tensor.data_ptr(), tensor._version) for tensor in tensors]
    except RuntimeError:
        return object()


def cached(pack: Callable[..., Packed], *tensors: Tensor) -> Packed:
    """`pack(*tensors)`, computed again only when one of them has changed."""
    entry: Any = _packed.get(tensors[0])
    if entry is None or entry[0] != stamp(*tensors):
        entry = _packed[tensors[0]] = (stamp(*tensors), pack(*tensors))
    return entry[1]


def prototypes(directions: Tensor, offsets: Tensor) -> np.ndarray:
    joined = torch.cat([offsets[..., None], directions], 2).float()
    lanes = min(OUTPUT_BLOCK // directions.shape[2], PANEL)
    panels = pad(joined, (0, 0, 0, 0, 0, -len(joined) % lanes)).unflatten(0, (-1, lanes)).movedim(1, -1)
    return array(pad(panels, (0, PANEL - lanes)))


def wide_prototypes(directions: Tensor, offsets: Tensor) -> np.ndarray:
    _, k, v = directions.shape
    directions = pad(directions.detach().float(), (0, v % 2, 0, -k % OUTPUT_BLOCK)).contiguous()
    steps = (torch.linalg.vector_norm(directions, dim=2, dtype=torch.float64) / WIDE_LENGTH).float()
    pairs = (directions / steps[..., None]).nan_to_num_(0, 0, 0).round_().clamp_(-WIDE_LENGTH, WIDE_LENGTH).short()
    floats = torch.stack([pad(offsets.detach().float(), (0, -k % OUTPUT_BLOCK), value=-torch.inf), steps], 2)
    joined = torch.cat([floats.view(torch.int32), pairs.view(torch.int32)], 2)
    return array(joined.unflatten(1, (-1, PANEL)).movedim(2, -1))


def grid(scales: Tensor, offsets: Tensor, order: tuple[int, ...] | None = None) -> np.ndarray:
    """With an `order`, for values that have not yet been put in it."""
    packed = array(torch.stack([scales, offsets]).flatten(1).float())
    return packed if order is None else packed.take(np.argsort(order), 1)


def hyperplanes(normals: Tensor, offsets: Tensor) -> np.ndarray:
    planes = torch.cat([offsets[..., None], normals], 2).float().mT
    return array(pad(planes, (0, PANEL - planes.shape[2])))


def int8_table(table: Tensor) -> PackedTable:
    table = whole_blocks(table)
    if has_free_zero(table):
        return PackedTable(_in_blocks(table.view(torch.uint8) + -SPARSE_FLOOR), None, 1)
    floors = table.amin(2, keepdim=True)
    raised = table.view(torch.uint8) - floors.view(torch.uint8)  # modulo 256, which is exact here
    heights = raised.amax(2).int()
    group = next(
        group
        for group in (8, 4, 2, 1)
        if table.shape[1] % group == 0 and heights.unflatten(1, (-1, group)).sum(2).max() <= 255
    )
    tap_floors = floors.sum((1, 2), dtype=torch.int32).unflatten(1, (-1, OUTPUT_BLOCK)).transpose(0, 1)
    return PackedTable(_in_blocks(raised), array(tap_floors), group)


def _in_blocks(raised: Tensor) -> np.ndarray:
    halves = raised.unflatten(3, (-1, 2, OUTPUT_BLOCK // 2)).movedim(3, 0)
    entries = _on_huge_pages(raised.numel())
    torch.stack(halves.unbind(4), -1, out=torch.from_numpy(entries).view(*halves.shape[:4], -1, 2))
    return entries


def dense_weights(matrix: Tensor) -> np.ndarray:
    """[depth, C_out] as panels of outputs."""
    return array(whole_blocks(matrix.float()).unflatten(1, (-1, PANEL)).transpose(0, 1))


def whole_blocks(tensor: Tensor) -> Tensor:
    """Pad the last axis, the outputs, with zeros."""
    missing = -tensor.shape[-1] % OUTPUT_BLOCK
    return pad(tensor, (0, missing)) if missing else tensor


def _on_huge_pages(size: int) -> np.ndarray:
    """Lookups jump all over a table, and with small pages most would also miss the address cache."""
    if size < HUGE_PAGE // 8:
        return torch.empty(size, dtype=torch.uint8).numpy()  # aligned to a cache line, unlike NumPy's own
    memory = mmap.mmap(-1, size + 2 * HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):  # only Linux has them, and only if they are switched on
        memory.madvise(mmap.MADV_HUGEPAGE)
    whole = np.frombuffer(memory, np.uint8)
    start = -whole.ctypes.data % HUGE_PAGE
    return whole[start : start + size]
