"""k-means on the encoding kernels, for many subspaces at once."""

import numpy as np
import torch
from torch import Tensor

from tabconv_pl.kernels import kernels_for
from tabconv_pl.kernels.reference import NARROW_K

SEEDING_ROWS = 4096
SUBSPACES_AT_ONCE = 32  # their rows stay in the cache from one iteration to the next


def lloyd(rows: Tensor, k: int, iterations: int, seed: int) -> Tensor:
    """Centroids [S, K, V] of rows [N, S, V]."""
    random = torch.Generator().manual_seed(seed)
    return torch.cat(
        [_centroids(part.contiguous(), k, iterations, random) for part in rows.split(SUBSPACES_AT_ONCE, 1)]
    )


def distinct_rows(points: np.ndarray, seed: int) -> np.ndarray:
    """In a random order. Sorting one hash for each row is many times faster than sorting the rows."""
    random = np.random.default_rng(seed)
    multipliers = random.integers(1 << 63, size=points.shape[1], dtype=np.uint64) | np.uint64(1)
    return points[random.permutation(np.unique(points.view(np.uint32) @ multipliers, return_index=True)[1])]


def cluster_sums(planes: Tensor, codes: Tensor, k: int) -> Tensor:
    """Planes [any, S, N], summed by their codes [N, S] into [any, S, K]."""
    return planes.new_zeros(*planes.shape[:2], k).scatter_add_(2, codes.T.contiguous().long().expand_as(planes), planes)


def means(planes: Tensor, codes: Tensor, centroids: Tensor) -> Tensor:
    """Each code's mean, from V planes of values and one of weights. A code that nothing has keeps its centroid."""
    sums = cluster_sums(planes, codes, centroids.shape[1]).permute(1, 2, 0)
    return torch.where(sums[..., -1:] > 0, sums[..., :-1] / sums[..., -1:], centroids)


def _centroids(rows: Tensor, k: int, iterations: int, random: torch.Generator) -> Tensor:
    kernels, (_, s, v) = kernels_for(rows.device, training=False), rows.shape
    if k <= NARROW_K:
        centroids = _seeds(rows, k, random)
    else:  # k-means++ is too slow here, and a plain draw would start many centroids on the zeros that ReLU leaves
        seed = int(torch.randint(1 << 31, (), generator=random))
        distinct = [distinct_rows(points.contiguous().numpy(), seed) for points in rows.cpu().unbind(1)]
        centroids = torch.from_numpy(np.stack([np.resize(points[:k], (k, v)) for points in distinct])).to(rows.device)
        if max(map(len, distinct)) <= k:
            return centroids
    planes = torch.cat([rows.permute(2, 1, 0), rows.new_ones(1, s, len(rows))]).contiguous()  # the last one counts
    for _ in range(iterations):
        centroids = means(planes, kernels.nearest(rows, centroids, centroids.square().sum(2) / -2), centroids)
    return centroids


def _seeds(rows: Tensor, k: int, random: torch.Generator) -> Tensor:
    """k-means++: a row is drawn in proportion to its squared distance from the seeds so far."""
    drawn = torch.randperm(len(rows), generator=random)[:SEEDING_ROWS].to(rows.device)
    planes = rows[drawn].permute(2, 1, 0).contiguous()
    seeds = [planes[..., :1]]
    distances = torch.full_like(planes[0], torch.inf)
    for draw in torch.rand(k - 1, len(distances), 1, generator=random).to(rows.device):
        distances = distances.minimum((planes - seeds[-1]).square_().sum(0))
        totals = distances.cumsum(1)
        picked = torch.searchsorted(totals, draw * totals[:, -1:], right=True).clamp(max=totals.shape[1] - 1)
        seeds.append(planes.gather(2, picked.expand(len(planes), -1, -1)))
    return torch.cat(seeds, 2).permute(1, 2, 0).contiguous()
