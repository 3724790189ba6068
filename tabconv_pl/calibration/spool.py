"""Batches kept in a temporary file, so that memory does not grow with the calibration set."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.support.batches import tensors_in
from tabconv_pl.support.machine import available_memory

DISK_REMEDY = "Point TMPDIR at a larger disk, lower calibration_images, or set cache to hold them in memory."
SPARED_SHARE, MOST_SPARED = 0.02, 100e6  # of the disk


@dataclass(frozen=True)
class _Stored:
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device


def require_room(size: float, in_memory: bool) -> None:
    free = available_memory() if in_memory else _free_on_disk()
    if size > free:
        place = "memory" if in_memory else tempfile.gettempdir()
        remedy = "Lower calibration_images, or unset cache." if in_memory else DISK_REMEDY
        raise TabConvError(f"Calibration needs {_amount(size)}, but {place} has {_amount(free)} to spare. {remedy}")


def _free_on_disk() -> float:
    """Less what is left to other programs."""
    usage = shutil.disk_usage(tempfile.gettempdir())
    return max(usage.free - min(usage.total * SPARED_SHARE, MOST_SPARED), 0)


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


class Spool:
    """A list that grows at its end. Reading an item gives a fresh copy of its tensors, strides and all.

    The file has no name, so the system frees it however the process ends.
    """

    def __init__(self, in_memory: bool, items: Iterable[Any] = ()) -> None:
        self.in_memory = in_memory
        self._items: list[Any] = []
        self.bytes = self._size = 0
        if not in_memory:
            self._file = tempfile.TemporaryFile(prefix="tabconv-")  # noqa: SIM115
            weakref.finalize(self, self._file.raw.close)
        for item in items:
            self.append(item)

    def append(self, item: Any) -> None:
        self.bytes += sum(tensor.nbytes for tensor in tensors_in(item))
        self._items.append(tree_map_only(Tensor, Tensor.clone if self.in_memory else self._write, item))

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Any:
        if self.in_memory:
            return tree_map_only(Tensor, Tensor.clone, self._items[index])
        return tree_map_only(_Stored, self._read, self._items[index])

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def _write(self, tensor: Tensor) -> _Stored:
        gapless = tensor.permute(sorted(range(tensor.ndim), key=tensor.stride, reverse=True)).is_contiguous()
        dense = (tensor if gapless else tensor.contiguous()).cpu()
        stored = _Stored(self._size, tuple(dense.shape), dense.stride(), dense.dtype, tensor.device)
        try:
            if dense.nbytes > _free_on_disk():  # of a stream, nobody knows the length in advance
                raise OSError("it is nearly full")
            self._file.seek(self._size)
            self._size += self._file.write(_bytes_of(dense))
            self._file.flush()
        except OSError as error:
            raise TabConvError(
                f"Cannot keep calibration activations in {tempfile.gettempdir()} ({first_line(error)}). {DISK_REMEDY}"
            ) from error
        return stored

    def _read(self, stored: _Stored) -> Tensor:
        tensor = torch.empty_strided(stored.shape, stored.strides, dtype=stored.dtype)
        self._file.seek(stored.offset)
        self._file.readinto(_bytes_of(tensor))
        return tensor.to(stored.device)


def _bytes_of(dense: Tensor) -> memoryview:
    return dense.as_strided((dense.numel(),), (1,)).view(torch.uint8).numpy().data
