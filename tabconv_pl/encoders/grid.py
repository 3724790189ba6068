"""Encoding by lookup: a few bits of each value name a cell of a grid, and a table holds each cell's code."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tabconv_pl.encoders.base import Coder
from tabconv_pl.kernels import kernels_for
from tabconv_pl.kernels.reference import NARROW_K, grid_cells
from tabconv_pl.support.machine import as_float64

MAX_V, MAX_CELL_BITS = 4, 12
CENTRE_BITS = 8  # of a centre's place along each side of the grid
SPARE_BITS = 2  # a grid has at least 2 ** this times as many levels as K prototypes would have, side by side
RARE, RARE_AMONG_NON_ZERO = 1 / 200, 1 / 20  # a value is rare if it is among the largest by both shares
FARTHEST = 4  # times the largest value that is not rare
SMALLEST_SPAN = 1e-30  # so that a scale stays finite


def bits_for(k: int, v: int) -> int | None:
    """The bits of each value, or None where no grid is both small and fine enough."""
    if v > MAX_V or k > NARROW_K:
        return None
    return min(-(-(k - 1).bit_length() // v) + SPARE_BITS, MAX_CELL_BITS // v) if v > 1 else CENTRE_BITS


class GridLookup(Coder):
    """Looks the code up in `cells`, at a cost that does not depend on K.

    A cell's code is the centre nearest to it under `metric`, with `price` added for any but centre 0.
    """

    derived: ClassVar[tuple[str, ...]] = ("cells",)
    scales: Tensor
    offsets: Tensor
    centres: Tensor
    metric: Tensor
    price: Tensor
    bits: Tensor
    cells: Tensor

    def __init__(
        self,
        scales: Tensor,
        offsets: Tensor,
        centres: Tensor,
        metric: Tensor,
        price: Tensor,
        bits: Tensor,
        cells: Tensor | None = None,
    ) -> None:
        super().__init__(scales=scales, offsets=offsets, centres=centres, metric=metric, price=price, bits=bits)
        if not self._is_sound():
            raise ValueError("the tensors of its grid do not fit each other")
        self.register_buffer("cells", self._nearest_centres() if cells is None else cells.contiguous())

    def forward(self, rows: Tensor) -> Tensor:
        return kernels_for(rows.device, self.training).grid(rows, self.scales, self.offsets, self.cells)

    def operations(self) -> int:
        return lookup_operations(self.scales.shape[1])

    def fits(self, s: int, k: int, v: int) -> bool:
        shapes = self.has(centres=(torch.uint8, s, k, v), cells=(torch.uint8, s, 1 << int(self.bits) * v))
        return shapes and int(self.cells.max()) < k

    def _is_sound(self) -> bool:
        s, k, v = self.centres.shape
        vectors = dict.fromkeys(("scales", "offsets", "metric"), (torch.float32, s, v))
        shapes = self.has(**vectors, centres=(torch.uint8, s, k, v), price=(torch.float32,), bits=(torch.uint8,))
        return (
            shapes and min(s, k, v) > 0 and k <= NARROW_K and 0 < int(self.bits) <= min(CENTRE_BITS, MAX_CELL_BITS // v)
        )

    def centres_as_inputs(self) -> Tensor:
        """[S, K, V], in the units of the input."""
        places = self.centres / 2 ** (CENTRE_BITS - int(self.bits))
        return (places - (self.offsets - 0.5)[:, None]) / self.scales[:, None]

    def _nearest_centres(self) -> Tensor:
        """Each sum is taken in a fixed order, so every machine gets the same table."""
        bits, zero = int(self.bits), self.centres[:, :1].float()
        places = levels_of_cells(bits, zero.shape[2], zero.device)[:, None] * 2 ** (CENTRE_BITS - bits) - zero[:, 0]
        return priced_nearest(places, self.centres - zero, self.metric, self.price).T.to(torch.uint8).contiguous()


@dataclass(frozen=True)
class Grid:
    """Evenly spaced levels for each value of each subspace, one of which is exactly zero. Tensors are [S, V]."""

    scales: Tensor
    zeros: Tensor  # the level of zero
    bits: int

    @classmethod
    def over(cls, values: Tensor, bits: int) -> "Grid":
        """For values [S, V, N]: the ranges with the least error of rounding and clipping together."""
        top = (1 << bits) - 1
        rounding = values.count_nonzero(2)[..., None] / (12 * top**2)
        above, below = _largest(values), _largest(-values)
        return cls._within(_best_end(below, above[..., :1], rounding), _best_end(above, below[..., :1], rounding), bits)

    @classmethod
    def around(cls, centres: Tensor, bits: int) -> "Grid":
        """For centres [S, K, V], of which one is zero. Beyond the outermost, a value hardly changes the nearest."""
        return cls._within(-centres.amin(1), centres.amax(1), bits)

    @classmethod
    def _within(cls, low: Tensor, high: Tensor, bits: int) -> "Grid":
        scales = ((1 << bits) - 1) / (high + low).clamp(min=SMALLEST_SPAN)
        return cls(scales, (low * scales).round(), bits)

    def cells_of(self, rows: Tensor) -> Tensor:
        return grid_cells(rows, self.scales, self.zeros + 0.5, self.bits)

    def points(self) -> Tensor:
        """[cells, S, V]: the middle of each cell."""
        return (levels_of_cells(self.bits, self.zeros.shape[1], self.zeros.device)[:, None] - self.zeros) / self.scales

    def coder(self, centres: Tensor, metric: Tensor, price: Tensor) -> GridLookup:
        """For centres [S, K, V], of which the first is zero."""
        fine = 2 ** (CENTRE_BITS - self.bits)
        places = ((centres * self.scales[:, None] + self.zeros[:, None]) * fine).round().clamp(0, 2**CENTRE_BITS - 1)
        metric = as_float64(metric) / as_float64(self.scales * fine).square()
        unit = float(metric.max())  # it stays clear of subnormal numbers, which some processors take for zero
        return GridLookup(
            self.scales,
            self.zeros + 0.5,
            places.to(torch.uint8),
            (metric / unit).float().clamp(min=1e-20).to(centres.device),
            (as_float64(price) / unit).float().to(centres.device),
            torch.tensor(self.bits, dtype=torch.uint8, device=centres.device),
        ).eval()


def clip_outliers(values: Tensor) -> Tensor:
    """Values [S, V, N], with those that are both rare and far beyond all others pulled in to the next largest."""
    sizes = values.abs().topk(int(RARE * values.shape[2]) + 1).values
    rare = (values.count_nonzero(2) * RARE_AMONG_NON_ZERO).long().clamp(max=sizes.shape[2] - 1)
    limit = (sizes * (sizes <= FARTHEST * sizes.gather(2, rare[..., None]))).amax(2, keepdim=True)
    return values.clamp(-limit, limit)


def priced_scores(centres: Tensor, metric: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
    """The directions and offsets whose largest score is the least `Σ metric · error²`, plus `price` but for code 0."""
    directions = centres * metric[:, None]
    prices = price * (torch.arange(centres.shape[1], device=centres.device) > 0)
    return directions, sum((directions * centres).unbind(2), prices) / -2


def priced_nearest(rows: Tensor, centres: Tensor, metric: Tensor, price: Tensor) -> Tensor:
    return kernels_for(rows.device, training=False).nearest(rows, *priced_scores(centres, metric, price))


def levels_of_cells(bits: int, v: int, device: torch.device) -> Tensor:
    """[cells, V], in the order of their indices."""
    return torch.cartesian_prod(*[torch.arange(1 << bits, dtype=torch.float32, device=device)] * v).view(-1, v)


def lookup_operations(v: int) -> int:
    """Each value is scaled, shifted and compared with both ends; then they are joined, and the code is tested for 0."""
    return 4 * v + 2 * (v - 1) + 1


def _largest(values: Tensor) -> Tensor:
    """The candidates for the end of a range, in falling order."""
    if not values.max() > 0:
        return torch.zeros_like(values[..., :1])
    return values.topk(int(RARE * values.shape[2]) + 1).values.clamp(min=0)


def _best_end(ends: Tensor, other_end: Tensor, rounding: Tensor) -> Tensor:
    beyond = torch.arange(1, ends.shape[2] + 1, device=ends.device)
    clipping = ends.square().cumsum(2) - 2 * ends * ends.cumsum(2) + beyond * ends.square()
    return ends.gather(2, (clipping + rounding * (ends + other_end).square()).argmin(2, keepdim=True))[..., 0]
