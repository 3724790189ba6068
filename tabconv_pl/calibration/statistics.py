"""What is kept of a layer's activations, however the ranks share the batches: a sample of rows, or moments."""

import zlib
from math import ceil
from typing import Any

import torch
from torch import Tensor

from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import Window
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import all_finite

MAX_ACTIVATION = 1e15  # beyond this, sums of squares overflow float32


def require_finite(activations: Tensor, layer: str) -> None:
    if not all_finite(activations, MAX_ACTIVATION):
        raise TabConvError(
            f"The activations at {layer} hold NaN, infinity or values beyond {MAX_ACTIVATION:.0e}. "
            "Check the weights and the scale of the inputs."
        )


def seed_for(*purpose: object) -> int:
    return zlib.crc32(" ".join(map(str, purpose)).encode()) >> 1


def pick(count: int, wanted: float, *purpose: object) -> Tensor:
    """So many random indices below `count`, which depend on the purpose alone."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed_for(*purpose)))[: ceil(wanted)]


class RowSample:
    """Rows from this rank's batches, which `rows` joins with those of the others."""

    def __init__(self, capacity: int, width: int, device: torch.device, seed: int) -> None:
        # Allocated once: small tensors kept from each batch would pin the heap around them, and memory would grow.
        self._rows = torch.empty(capacity, width, device=device)
        self._numbers = torch.empty(capacity, dtype=torch.int64)
        self._count, self._seed = 0, seed

    def add(self, rows: Tensor, wanted: float, batch_number: int) -> None:
        picked = pick(len(rows), wanted, self._seed, batch_number)
        place = slice(self._count, self._count + len(picked))
        self._rows[place], self._numbers[place], self._count = rows[picked], batch_number, place.stop

    def rows(self) -> Tensor:
        if ranks.count() == 1:
            return self._rows[: self._count]
        parts = ranks.gathered([(self._rows[: self._count].cpu().clone(), self._numbers[: self._count].clone())])
        rows, numbers = (torch.cat(column) for column in zip(*parts, strict=True))
        return rows[numbers.argsort(stable=True)].to(self._rows.device)


class Moments:
    """The running mean and variance of each of a layer's outputs."""

    def __init__(self, layer: Any) -> None:
        self._window = Window.of(layer)
        self._sums = torch.zeros(3, len(layer.weight), dtype=torch.float64)  # of the values' powers 0, 1 and 2

    def add(self, outputs: Tensor) -> None:
        rows = self._window.pixels(outputs).flatten(0, 1)
        if len(rows):
            mean = rows.mean(0)
            mean, variance = mean.cpu().double(), (rows - mean).square_().mean(0).cpu().double()
            self._sums += len(rows) * torch.stack([torch.ones_like(mean), mean, variance + mean**2])

    def mean_and_deviation(self) -> tuple[Tensor, Tensor]:
        """Over all ranks. NaN if there were no outputs."""
        count, total, squares = torch.stack(ranks.gathered([self._sums])).sum(0)
        return total / count, (squares / count - (total / count) ** 2).clamp(min=0).sqrt()
