"""Weights in the order that the kernels read them. The files in `native/` define the layouts."""

import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakIdKeyDictionary

from tabconv_pl._native import OUTPUT_BLOCK, PANEL, WIDE_LENGTH
from tabconv_pl.runtime.runs import LARGEST_WORD, chunk_of, row_blocks

HUGE_PAGE = 2 << 20

Packed = TypeVar("Packed")

# Packed copies live as long as their source, and outside the module so that they are neither saved nor copied.
_packed = WeakIdKeyDictionary()


class PackedTable(NamedTuple):
    entries: np.ndarray
    floors: np.ndarray
    group: int


def array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())


def stamp(*tensors: Tensor) -> object:
    """A value that changes when a tensor does. Inference tensors keep no version, so theirs always changes."""
    try:
        return [(tensor.data_ptr(), tensor._version) for tensor in tensors]
    except RuntimeError:
        return object()


def cached(pack: Callable[..., Packed], *tensors: Tensor, **shape: Any) -> Packed:
    """`pack(*tensors, **shape)`, computed again only when one of the tensors has changed."""
    entries: Any = _packed.setdefault(tensors[0], {})
    entry = entries.get(key := (pack, *shape.values()))
    if entry is None or entry[0] != stamp(*tensors):
        entry = entries[key] = (stamp(*tensors), pack(*tensors, **shape))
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
    floors = table.amin(2, keepdim=True)
    raised = table.view(torch.uint8) - floors.view(torch.uint8)  # modulo 256, which is exact here
    heights = raised.amax(2).int()
    group = next(
        group
        for group in (8, 4, 2, 1)
        if table.shape[1] % group == 0 and heights.unflatten(1, (-1, group)).sum(2).max() <= 255
    )
    tap_floors = floors.sum((1, 2), dtype=torch.int32).unflatten(1, (-1, OUTPUT_BLOCK)).transpose(0, 1)
    halves = raised.unflatten(3, (-1, 2, OUTPUT_BLOCK // 2)).permute(3, 0, 1, 2, 5, 4)
    return PackedTable(_on_huge_pages(halves), array(tap_floors), group)


def sparse_table(table: Tensor, taps: tuple[int, ...], span: int) -> np.ndarray:
    rows = _slices(table, taps, span, table.shape[2]).unflatten(-1, (4, OUTPUT_BLOCK // 4)).mT
    entries = _on_huge_pages(rows)
    entries += 128
    return entries


def paired_weights(matrix: Tensor, order: Tensor, taps: tuple[int, ...], span: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a matrix [taps, C_in, C_out], and for each slice the most energy whose sums fit in 16 bits."""
    pairs = pad(matrix[:, order], (0, 0, 0, len(order) % 2)).unflatten(1, (-1, 2))
    slices = _slices(pairs, taps, span)
    lengths = slices.int().square().sum((3, 4, 5)).amax((3, 4)).clamp(min=1)  # squared
    rows = slices.unflatten(-1, (2, OUTPUT_BLOCK // 2)).permute(0, 1, 2, 3, 4, 6, 8, 7, 5)
    return _on_huge_pages(rows), array((LARGEST_WORD**2 // lengths).int())


def pairing(order: Tensor) -> np.ndarray:
    whole = torch.cat([order, torch.arange(len(order), len(order) + -len(order) % 16)])
    return array((whole % 16).to(torch.uint8))


def _slices(rows: Tensor, taps: tuple[int, ...], span: int, k: int = 0) -> Tensor:
    """[taps, words, N, C_out] as [parts, chunks, runs, span, chunk, N, row blocks, block]."""
    _, words, _, outputs = rows.shape
    chunk, rows = chunk_of(words, span, outputs, k), whole_blocks(rows if len(taps) == len(rows) else rows[list(taps)])
    rows = pad(rows, (0, 0, 0, 0, 0, -words % chunk)) if words % chunk else rows
    rows = rows.unflatten(3, (-1, row_blocks(outputs), OUTPUT_BLOCK)).unflatten(1, (-1, chunk)).unflatten(0, (-1, span))
    return rows.permute(5, 2, 0, 1, 3, 4, 6, 7)


def int8_weights(matrix: Tensor, zeros: Tensor, taps: tuple[int, ...], span: int) -> tuple[np.ndarray, np.ndarray]:
    """The panels of a matrix [taps, C_in, C_out], and the start of each sum."""
    matrix = whole_blocks(matrix[list(taps)])
    starts = -(matrix.sum(0) * zeros[:, None]).sum(0).int()
    runs = matrix.view(len(taps) // span, -1, matrix.shape[2])
    fours = pad(runs, (0, 0, 0, -runs.shape[1] % 8)).view(-1, 4, matrix.shape[2] // PANEL, PANEL)
    return _on_huge_pages(fours.permute(2, 0, 3, 1)), array(starts)


def dense_weights(weight: Tensor, taps: tuple[int, ...]) -> np.ndarray:
    """A layer's weight [C_out, C_in, *kernel] as panels of outputs."""
    return _on_huge_pages(whole_blocks(_matrix(weight, taps)).flatten(0, 1).unflatten(1, (-1, PANEL)).transpose(0, 1))


def grouped_weights(weight: Tensor, groups: int, taps: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, int]:
    """The same with the first channel of each panel, and the number of channels that covers any panel's groups."""
    outputs, each = weight.shape[:2]
    matrix = whole_blocks(_matrix(weight, taps))
    firsts = (torch.arange(matrix.shape[2]).clamp(max=outputs - 1) // (outputs // groups) * each).view(-1, PANEL)
    run = int((firsts[:, -1] - firsts[:, 0]).max()) + each
    starts = firsts[:, 0].clamp(max=groups * each - run)
    places = (firsts - starts[:, None]).flatten() + torch.arange(each)[:, None]
    spread = matrix.new_zeros(len(taps), run, matrix.shape[2]).scatter_(1, places.expand_as(matrix), matrix)
    return _on_huge_pages(spread.flatten(0, 1).unflatten(1, (-1, PANEL)).transpose(0, 1)), array(starts.int()), run


def depthwise_weights(weight: Tensor) -> np.ndarray:
    return array(whole_blocks(weight.flatten(1).T).unflatten(1, (-1, OUTPUT_BLOCK)).transpose(0, 1))


def _matrix(weight: Tensor, taps: tuple[int, ...]) -> Tensor:
    return weight.detach().reshape(*weight.shape[:2], -1).permute(2, 1, 0)[list(taps)]


def whole_blocks(tensor: Tensor) -> Tensor:
    """Pad the last axis, the outputs, with zeros."""
    missing = -tensor.shape[-1] % OUTPUT_BLOCK
    return pad(tensor, (0, missing)) if missing else tensor


def _on_huge_pages(tensor: Tensor) -> np.ndarray:
    """A copy's bytes. Lookups jump all over a table, and with small pages most would also miss the address cache."""
    memory = _aligned_bytes(tensor.nbytes)
    torch.from_numpy(memory).view(tensor.dtype).view(tensor.shape).copy_(tensor)
    return memory


def _aligned_bytes(size: int) -> np.ndarray:
    if size < HUGE_PAGE // 8:
        return torch.empty(size, dtype=torch.uint8).numpy()  # aligned to a cache line, unlike NumPy's own
    memory = mmap.mmap(-1, size + 2 * HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):  # only Linux has them, and only if they are switched on
        memory.madvise(mmap.MADV_HUGEPAGE)
    whole = np.frombuffer(memory, np.uint8)
    start = -whole.ctypes.data % HUGE_PAGE
    return whole[start : start + size]
