"""k-means for thousands of short subspaces at once. One call of FAISS for each would take most of a conversion."""

import torch
from torch import Tensor

from tabconv_pl.runtime import kernels_for

SEEDING_ROWS = 4096
SUBSPACES_AT_ONCE = 32  # their rows stay in the cache from one iteration to the next


def lloyd(rows: Tensor, k: int, iterations: int, seed: int) -> Tensor:
    """Centroids [S, K, V] of rows [N, S, V]."""
    random = torch.Generator().manual_seed(seed)
    return torch.cat(
        [_centroids(part.contiguous(), k, iterations, random) for part in rows.split(SUBSPACES_AT_ONCE, 1)]
    )


def _centroids(rows: Tensor, k: int, iterations: int, random: torch.Generator) -> Tensor:
    kernels, centroids = kernels_for(rows.device, training=False), _seeds(rows, k, random)
    _, s, v = rows.shape
    planes = torch.cat([rows.permute(2, 1, 0), rows.new_ones(1, s, len(rows))]).contiguous()  # the last one counts
    for _ in range(iterations):
        codes = kernels.nearest(rows, centroids, centroids.square().sum(2) / -2).T.contiguous().long()
        sums = rows.new_zeros(v + 1, s, k).scatter_add_(2, codes.expand_as(planes), planes).permute(1, 2, 0)
        centroids = torch.where(sums[..., v:] > 0, sums[..., :v] / sums[..., v:], centroids)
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
