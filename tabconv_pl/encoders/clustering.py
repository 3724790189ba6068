"""k-means in many subspaces at once: by FAISS, or by the same steps on our encoding kernels."""

import logging
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from tabconv_pl.kernels import kernels_for
from tabconv_pl.kernels.reference import NARROW_K

log = logging.getLogger(__name__)

SEEDING_ROWS = 4096
SUBSPACES_AT_ONCE = 32  # their rows stay in the cache from one iteration to the next


def has_faiss() -> bool:
    """On macOS it brings a second OpenMP runtime beside PyTorch's, and loading both aborts the process."""
    if why := "on macOS" if sys.platform == "darwin" else None if find_spec("faiss") else "where it is not installed":
        _say_once(why)
    return not why


@cache
def _say_once(why: str) -> None:
    log.warning("FAISS is not used %s, so k-means runs on TabConv's own code. The prototypes differ by chance.", why)


def lloyd(rows: Tensor, k: int, iterations: int, seed: int) -> Tensor:
    """Centroids [S, K, V] of rows [N, S, V]."""
    random = torch.Generator().manual_seed(seed)
    return torch.cat(
        [_centroids(part.contiguous(), k, iterations, random) for part in rows.split(SUBSPACES_AT_ONCE, 1)]
    )


def for_each_subspace(cluster: Callable[..., np.ndarray], *tensors: Tensor) -> Tensor:
    """One subspace to a thread. FAISS's own OpenMP threads slow small problems down and hang after a fork."""
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        centroids = np.stack(list(pool.map(cluster, *(tensor.contiguous().cpu().numpy() for tensor in tensors))))
    return torch.from_numpy(centroids).to(tensors[0].device)


def faiss_kmeans(
    points: np.ndarray,
    k: int,
    iterations: int,
    seed: int,
    starts: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    frozen: np.ndarray | None = None,
) -> np.ndarray:
    """From `starts`, or else from k-means++ as in `lloyd`. The `frozen` centroids come first and do not move."""
    import faiss

    faiss.omp_set_num_threads(1)  # for this thread only
    # The two limits keep FAISS from warning about a small sample and from thinning a large one.
    kmeans = faiss.Kmeans(
        points.shape[1], k, niter=iterations, seed=seed, min_points_per_centroid=1, max_points_per_centroid=len(points)
    )
    kmeans.cp.frozen_centroids = frozen is not None
    if starts is None:
        kmeans.cp.init_method = faiss.ClusteringInitMethod_KMEANS_PLUS_PLUS
    kmeans.train(points, weights, init_centroids=frozen if starts is None else starts)
    return np.asarray(kmeans.centroids)


def weighted_kmeans(
    points: np.ndarray, k: int, iterations: int, seed: int, weights: np.ndarray, frozen: np.ndarray
) -> np.ndarray:
    """`faiss_kmeans` from k-means++, in NumPy."""
    random, centroids = np.random.default_rng(seed), np.resize(frozen, (k, points.shape[1]))
    distances = np.square(points[:, None] - frozen).sum(2).min(1)
    for index in range(len(frozen), k):
        totals = (weights * distances).cumsum()
        centroids[index] = points[min(totals.searchsorted(random.random() * totals[-1]), len(points) - 1)]
        distances = np.minimum(distances, np.square(points - centroids[index]).sum(1))
    for _ in range(iterations):
        codes = (np.square(centroids).sum(1) / 2 - points @ centroids.T).argmin(1)
        counts = np.bincount(codes, weights, k)
        sums = np.stack([np.bincount(codes, weights * values, k) for values in points.T], 1)
        moves = (counts > 0) & (np.arange(k) >= len(frozen))
        centroids[moves] = sums[moves] / counts[moves, None]
    return centroids


def faiss_in_subspaces(rows: Tensor, k: int, iterations: int, seed: int) -> Tensor:
    """Centroids [S, K, V] of rows [N, S, V]."""
    return for_each_subspace(partial(_faiss_centroids, k=k, iterations=iterations, seed=seed), rows.transpose(0, 1))


def _faiss_centroids(points: np.ndarray, k: int, iterations: int, seed: int) -> np.ndarray:
    distinct = distinct_rows(points, seed)
    if len(distinct) <= k:  # dead channels and small samples: every value can have its own prototype
        return np.resize(distinct, (k, points.shape[1]))
    return faiss_kmeans(points, k, iterations, seed, starts=None if k <= NARROW_K else distinct[:k])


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
