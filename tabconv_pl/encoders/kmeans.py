"""k-means prototypes, matched by exhaustive search."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tabconv_pl.encoders.base import Codebook, Coder, Encoder, search_operations
from tabconv_pl.encoders.clustering import faiss_in_subspaces, has_faiss, lloyd
from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels import kernels_for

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
class NearestCodebook(Codebook):
    metric: Tensor

    def moved_to(self, prototypes: Tensor) -> Codebook:
        return replace(self, coder=NearestPrototype.of(prototypes.detach(), self.metric), prototypes=prototypes)


@dataclass(frozen=True)
class KMeans(Encoder):
    """FAISS k-means in each subspace.

    Attributes:
        iterations: By default 16, as in the code of the paper's authors.
        faiss: false runs the same steps on our own encoding kernels, which are faster for V ≤ 16 or K > 256.
            They also run on macOS, where FAISS cannot be loaded beside PyTorch.
    """

    iterations: int | None = None
    faiss: bool = True

    @property
    def title(self) -> str:
        return "FAISS k-means" if self.faiss and has_faiss() else "k-means"

    def check(self, k: int) -> None:
        if self.iterations is not None and (not isinstance(self.iterations, int) or self.iterations < 1):
            raise TabConvError(f"k-means was given iterations={self.iterations!r}. Set it to 1 or more.")

    def fit(self, rows: Tensor, k: int, metric: Tensor, seed: int) -> Codebook:
        k = min(k, len(rows))
        stretch, iterations = metric.sqrt(), self.iterations or ITERATIONS
        cluster = faiss_in_subspaces if self.faiss and has_faiss() else lloyd
        prototypes = cluster(rows * stretch, k, iterations, seed) / stretch[:, None]
        return NearestCodebook(NearestPrototype.of(prototypes, metric), prototypes, metric=metric)
