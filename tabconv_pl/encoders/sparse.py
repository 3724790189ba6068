"""k-means with a free zero: prototype 0 is zero and adds no row, and any other has to be worth its row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from numbers import Real
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from tabconv_pl.encoders import grid
from tabconv_pl.encoders.base import Codebook, Coder, Encoder, search_operations
from tabconv_pl.encoders.clustering import (
    SUBSPACES_AT_ONCE,
    cluster_sums,
    faiss_kmeans,
    for_each_subspace,
    has_faiss,
    means,
    weighted_kmeans,
)
from tabconv_pl.encoders.grid import Grid, GridLookup
from tabconv_pl.encoders.kmeans import NearestPrototype
from tabconv_pl.errors import TabConvError

DRAWS_PER_PROTOTYPE = 32  # FAISS sees so many subvectors, and the finishing steps see them all
FAISS_ITERATIONS = 4


@dataclass(frozen=True, kw_only=True)
class _PinnedCodebook(Codebook):
    free_zero: ClassVar[bool] = True
    metric: Tensor
    price_share: Tensor  # of the prototypes' mean square

    def moved_to(self, prototypes: Tensor) -> Codebook:
        return replace(self, prototypes=torch.cat([torch.zeros_like(prototypes[:, :1]), prototypes[:, 1:]], 1))

    def recoded(self) -> Codebook:
        price = self.price_share * _mean_square(self.prototypes, self.metric)
        cells = Grid.around(self.prototypes, int(self.coder.bits)) if isinstance(self.coder, GridLookup) else None
        return replace(self, coder=_coder(cells, self.prototypes, self.metric, price))


@dataclass(frozen=True)
class SparseKMeans(Encoder):
    """FAISS k-means around a frozen zero. With V ≤ 4 and K ≤ 256 it encodes by lookup, and otherwise by search.

    Attributes:
        price: A prototype is chosen over zero only if it lowers the squared error by so many times the mean squared
            error of the layer's subvectors that are not zero.
        steps: Lloyd's steps after FAISS's, on the whole sample and with the price.
        lookup: false always searches, which is finer than the grid of V = 4, and counts more operations.
    """

    price: float = 1.0
    steps: int = 8
    lookup: bool = True

    free_zero: ClassVar[bool] = True

    @property
    def title(self) -> str:
        return "FAISS " * has_faiss() + "k-means with a free zero"

    def check(self, k: int) -> None:
        if not (isinstance(self.price, Real) and 0 <= self.price < inf and type(self.steps) is int and self.steps >= 0):
            raise TabConvError(f"{self} is impossible. Use a price and a whole number of steps of 0 or more.")

    def operations(self, k: int, v: int) -> int:
        return grid.lookup_operations(v) if self._bits(k, v) else search_operations(k, v)

    def coder_bytes(self, k: int, v: int) -> int:
        bits = self._bits(k, v)
        return (1 << bits * v) + k * v + 12 * v if bits else super().coder_bytes(k, v)

    def _bits(self, k: int, v: int) -> int | None:
        return grid.bits_for(k, v) if self.lookup else None

    def fit(self, rows: Tensor, k: int, metric: Tensor, seed: int) -> Codebook:
        k = min(k, len(rows) + 1)
        sample = _Sample.of(rows, self._bits(k, rows.shape[2]))
        centres = sample.clustered(k, metric, seed)
        price = self.price * sample.mean_error(centres, metric)
        for _ in range(self.steps):
            centres = sample.means(grid.priced_nearest(sample.points, centres, metric, price), centres)
        coder = _coder(sample.grid, centres, metric, price)
        prototypes = sample.means(coder(sample.points), centres)
        return _PinnedCodebook(coder, prototypes, metric=metric, price_share=price / _mean_square(prototypes, metric))


@dataclass(frozen=True)
class _Sample:
    """Weighted points. With a grid they are its cells, so a step costs the same however many rows there were."""

    points: Tensor  # [P, S, V]
    planes: Tensor  # [V + 1, S, P]: the sum of the subvectors at each point, and their count
    grid: Grid | None

    @classmethod
    def of(cls, rows: Tensor, bits: int | None) -> "_Sample":
        parts = [cls._of_few(part.permute(1, 2, 0).contiguous(), bits) for part in rows.split(SUBSPACES_AT_ONCE, 1)]
        grids = [part.grid for part in parts if part.grid]
        whole = Grid(torch.cat([x.scales for x in grids]), torch.cat([x.zeros for x in grids]), bits) if bits else None
        return cls(torch.cat([x.points for x in parts], 1), torch.cat([x.planes for x in parts], 1), whole)

    @classmethod
    def _of_few(cls, values: Tensor, bits: int | None) -> "_Sample":
        values = grid.clip_outliers(values)
        rows, planes = values.permute(2, 0, 1), torch.cat([values, torch.ones_like(values[:, :1])], 1).transpose(0, 1)
        if not bits:
            return cls(rows, planes, None)
        cells = Grid.over(values, bits)
        points = cells.points()
        return cls(points, cluster_sums(planes, cells.cells_of(rows), len(points)), cells)

    def clustered(self, k: int, metric: Tensor, seed: int) -> Tensor:
        stretch = metric.sqrt()[:, None]
        points = self.points.transpose(0, 1) * stretch
        counts = self.planes[-1] * points.any(2)
        kmeans = faiss_kmeans if has_faiss() else weighted_kmeans
        return for_each_subspace(partial(_around_zero, k=k, seed=seed, kmeans=kmeans), points, counts) / stretch

    def means(self, codes: Tensor, centres: Tensor) -> Tensor:
        """The mean of the subvectors that get each code, but zero for code 0."""
        centres = means(self.planes, codes, centres)
        centres[:, 0] = 0
        return centres

    def mean_error(self, centres: Tensor, metric: Tensor) -> Tensor:
        """Of the points that are not zero."""
        codes = grid.priced_nearest(self.points, centres, metric, metric.new_zeros(()))
        nearest = centres[torch.arange(len(centres), device=centres.device), codes.long()]
        counts = self.planes[-1].T * self.points.any(2)
        return (((self.points - nearest).square() * metric).sum(2) * (counts / counts.sum().clamp(min=1))).sum()


def _coder(cells: Grid | None, centres: Tensor, metric: Tensor, price: Tensor) -> Coder:
    return (
        cells.coder(centres, metric, price)
        if cells
        else NearestPrototype(*grid.priced_scores(centres, metric, price)).eval()
    )


def _mean_square(prototypes: Tensor, metric: Tensor) -> Tensor:
    return (prototypes.square() * metric[:, None]).mean().clamp(min=1e-30)


def _around_zero(
    points: np.ndarray, counts: np.ndarray, k: int, seed: int, kmeans: Callable[..., np.ndarray]
) -> np.ndarray:
    """K centroids, of which the first is zero."""
    zero, totals = np.zeros_like(points[:1]), counts.cumsum()
    draws = (np.arange(DRAWS_PER_PROTOTYPE * k) + 0.5) * (totals[-1] / (DRAWS_PER_PROTOTYPE * k))
    drawn, weights = np.unique(totals.searchsorted(draws), return_counts=True)
    if len(drawn) <= k:  # dead channels and small samples: the commonest points each have their own prototype
        commonest = np.argsort(-counts, kind="stable")[: min(k - 1, np.count_nonzero(counts))]
        return np.concatenate([zero, points[commonest], zero.repeat(k - 1 - len(commonest), 0)])
    size = np.abs(points[drawn]).max()
    # FAISS refills an empty cluster by splitting one that weighs more than 1, and waits for ever if none does.
    return size * kmeans(points[drawn] / size, k, FAISS_ITERATIONS, seed, weights=2 * weights, frozen=zero)
