"""k-means prototypes, matched by exhaustive search."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tabconv_pl.encoders.base import Codebook, Coder, Encoder, search_operations
from tabconv_pl.encoders.lloyd import distinct_rows, lloyd
from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels import kernels_for
from tabconv_pl.kernels.reference import NARROW_K

ITERATIONS = 16


class NearestPrototype(Coder):
    """Picks the k with the largest `offsets[s, k] + directions[s, k] · x`."""

    directions: Tensor
    offsets: Tensor

    def __init__(self, directions: Tensor, offsets: Tensor) -> None:
        super().__init__(directions=directions, offsets=offsets)

    @classmethod
    def of(cls, prototypes: Tensor, metric: Tensor) -> "NearestPrototype":
        """The coder that picks the prototype [S, K, V] nearest under a metric [S, V]."""
        directions = prototypes * metric[:, None]
        return cls(directions, (directions * prototypes).sum(2) / -2)

    def forward(self, rows: Tensor) -> Tensor:
        return kernels_for(rows.device, self.training).nearest(rows, self.directions, self.offsets)

    def operations(self) -> int:
        return search_operations(*self.directions.shape[1:])

    def fits(self, s: int, k: int, v: int) -> bool:
        return self.has(directions=(torch.float32, s, k, v), offsets=(torch.float32, s, k))


@dataclass(frozen=True, kw_only=True)
class _NearestCodebook(Codebook):
    metric: Tensor

    def moved_to(self, prototypes: Tensor) -> Codebook:
        return replace(self, coder=NearestPrototype.of(prototypes.detach(), self.metric), prototypes=prototypes)


@dataclass(frozen=True)
class KMeans(Encoder):
    """FAISS k-means in each subspace.

    Attributes:
        iterations: By default 16, as in the code of the paper's authors.
        faiss: false runs the same steps on our own encoding kernels, which are faster for V ≤ 16 or K > 256.
    """

    iterations: int | None = None
    faiss: bool = True

    @property
    def title(self) -> str:
        return "FAISS k-means" if self.faiss else "k-means"

    def check(self, k: int) -> None:
        if self.iterations is not None and (not isinstance(self.iterations, int) or self.iterations < 1):
            raise TabConvError(f"k-means was given iterations={self.iterations!r}. Set it to 1 or more.")

    def fit(self, rows: Tensor, k: int, metric: Tensor, seed: int) -> Codebook:
        k = min(k, len(rows))
        stretch, iterations = metric.sqrt(), self.iterations or ITERATIONS
        cluster = _with_faiss if self.faiss else lloyd
        prototypes = cluster(rows * stretch, k, iterations, seed) / stretch[:, None]
        return _NearestCodebook(NearestPrototype.of(prototypes, metric), prototypes, metric=metric)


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


def _with_faiss(rows: Tensor, k: int, iterations: int, seed: int) -> Tensor:
    return for_each_subspace(partial(_centroids, k=k, iterations=iterations, seed=seed), rows.transpose(0, 1))


def _centroids(points: np.ndarray, k: int, iterations: int, seed: int) -> np.ndarray:
    distinct = distinct_rows(points, seed)
    if len(distinct) <= k:  # dead channels and small samples: every value can have its own prototype
        return np.resize(distinct, (k, points.shape[1]))
    return faiss_kmeans(points, k, iterations, seed, starts=None if k <= NARROW_K else distinct[:k])
