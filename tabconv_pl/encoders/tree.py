"""The hashing of MADDNESS (Blalock and Guttag, 2021): a balanced binary tree with one coordinate for each level."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tabconv_pl.encoders.base import Codebook, Coder, Encoder
from tabconv_pl.encoders.buckets import bits_for, bucket_sums, require_power_of_two
from tabconv_pl.kernels import kernels_for

CANDIDATES = 4  # coordinates tried at each level
NEVER = torch.finfo(torch.float32).max  # the threshold of a node that cannot be split, so no leaf in reach is empty
RIDGE_SWEEPS = 2
# MADDNESS uses 1, with thousands of rows in a bucket. We can have a handful, and each subspace adds its own noise.
RIDGE_PER_SUBSPACE = 8


class DecisionTree(Coder):
    """At level l, go right if `x[coordinates[s, l]]` exceeds the node's threshold. Thresholds lie level by level."""

    coordinates: Tensor
    thresholds: Tensor

    def __init__(self, coordinates: Tensor, thresholds: Tensor) -> None:
        super().__init__(coordinates=coordinates, thresholds=thresholds)

    def forward(self, rows: Tensor) -> Tensor:
        return kernels_for(rows.device, self.training).descend(rows, self.coordinates, self.thresholds)

    def operations(self) -> int:
        return self.coordinates.shape[1]

    def fits(self, s: int, k: int, v: int) -> bool:
        depth = k.bit_length() - 1
        shaped = self.has(coordinates=(torch.int32, s, depth), thresholds=(torch.float32, s, (1 << depth) - 1))
        return shaped and bool(((self.coordinates >= 0) & (self.coordinates < v)).all())


@dataclass(frozen=True)
class Tree(Encoder):
    """Grows the tree greedily, for the least squared error. With `ridge`, the prototypes are then refitted jointly."""

    ridge: bool = True

    def check(self, k: int) -> None:
        require_power_of_two(k, "tree")

    def operations(self, k: int, v: int) -> int:
        return k.bit_length() - 1

    def fit(self, rows: Tensor, k: int, metric: Tensor, seed: int) -> Codebook:
        depth = bits_for(k, len(rows))
        nodes = rows.new_zeros(rows.shape[:2], dtype=torch.int64)
        coordinates, thresholds = [], []
        for level in range(depth):
            coordinate, threshold = _best_split(rows, metric, nodes, 1 << level)
            nodes = 2 * nodes + (_column(rows, coordinate) > threshold.T.gather(0, nodes))
            coordinates.append(coordinate)
            thresholds.append(threshold)
        coder = DecisionTree(torch.stack(coordinates, 1).int(), torch.cat(thresholds, 1))
        means, residuals = _means(rows, nodes, 1 << depth)
        return Codebook(coder, _refitted(means, residuals, nodes), wide=True) if self.ridge else Codebook(coder, means)


def _column(rows: Tensor, coordinate: Tensor) -> Tensor:
    return rows[:, torch.arange(len(coordinate)), coordinate]


def _means(rows: Tensor, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each node's mean [S, count, V], and each row's deviation from the mean of its node."""
    sums, counts = bucket_sums(rows, nodes, count)
    means = sums / counts.clamp(min=1)
    return means, rows - means[torch.arange(len(means)), nodes]


def _best_split(rows: Tensor, metric: Tensor, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The coordinate [S] and the thresholds [S, count] that remove the most squared error from this level."""
    deviations = _means(rows, nodes, count)[1].mul_(metric.sqrt())
    candidates = deviations.square().sum(0).topk(min(CANDIDATES, rows.shape[2])).indices
    splits = [_thresholds(_column(rows, candidate), deviations, nodes, count) for candidate in candidates.T]
    gains, thresholds = (torch.stack(parts, 1) for parts in zip(*splits, strict=True))
    best, subspaces = gains.argmax(1), torch.arange(len(candidates))
    return candidates[subspaces, best], thresholds[subspaces, best]


def _thresholds(values: Tensor, deviations: Tensor, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The best cut of each node along `values` [N, S]: the error removed [S], and the thresholds [S, count]."""
    values, nodes = values.T, nodes.T
    order = values.argsort(dim=1, stable=True)
    order = order.gather(1, nodes.gather(1, order).argsort(dim=1, stable=True))
    values, nodes = values.gather(1, order), nodes.gather(1, order)
    sizes = nodes.new_zeros(len(nodes), count).scatter_add_(1, nodes, torch.ones_like(nodes))
    positions = torch.arange(nodes.shape[1], device=nodes.device)
    right = sizes.cumsum(1).gather(1, nodes) - positions - 1
    left = sizes.gather(1, nodes) - right
    # Deviations sum to zero in each node, so one running sum starts afresh at every node.
    running = deviations[order.T, torch.arange(len(nodes))].cumsum_(0).square_().sum(2).T
    following = values.roll(-1, 1)
    gains = torch.where((right > 0) & (following > values), running * (1 / left + 1 / right.clamp(min=1)), -1)
    best = gains.new_zeros(sizes.shape).scatter_reduce_(1, nodes, gains, "amax")
    middle = (values + following) / 2
    cuts = torch.where(gains == best.gather(1, nodes), torch.where(middle < following, middle, values), NEVER)
    return best.sum(1), torch.full_like(best, NEVER).scatter_reduce_(1, nodes, cuts, "amin")


def _refitted(means: Tensor, residuals: Tensor, leaves: Tensor) -> Tensor:
    """Prototypes as wide as a whole row: each may also correct the other subspaces. Solved by backfitting."""
    s, k, v = means.shape
    residuals = residuals.flatten(1)
    prototypes = means.new_zeros(s, k, s * v)
    for _ in range(RIDGE_SWEEPS):
        for correction, codes in zip(prototypes, leaves.T.contiguous(), strict=True):
            residuals += correction[codes]
            correction.zero_().index_add_(0, codes, residuals)
            correction /= torch.bincount(codes, minlength=k)[:, None] + RIDGE_PER_SUBSPACE * s
            residuals -= correction[codes]
    prototypes.view(s, k, s, v).diagonal(dim1=0, dim2=2).add_(means.permute(1, 2, 0))
    return prototypes
