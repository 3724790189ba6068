"""Locality-sensitive hashing by random hyperplanes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tabconv_pl.encoders.base import Codebook, Coder, Encoder
from tabconv_pl.encoders.buckets import bits_for, bucket_sums, require_power_of_two
from tabconv_pl.kernels import kernels_for


class HyperplaneSides(Coder):
    """Bit b of the index says whether `offsets[s, b] + normals[s, b] · x` is positive."""

    normals: Tensor
    offsets: Tensor

    def __init__(self, normals: Tensor, offsets: Tensor) -> None:
        super().__init__(normals=normals, offsets=offsets)

    def forward(self, rows: Tensor) -> Tensor:
        return kernels_for(rows.device, self.training).signs(rows, self.normals, self.offsets)

    def operations(self) -> int:
        _, bits, v = self.normals.shape
        return LSH().operations(1 << bits, v)

    def fits(self, s: int, k: int, v: int) -> bool:
        bits = k.bit_length() - 1
        return self.has(normals=(torch.float32, s, bits, v), offsets=(torch.float32, s, bits))


@dataclass(frozen=True)
class LSH(Encoder):
    """Each hyperplane has a random direction and halves the rows. A bucket's prototype is the mean of its rows."""

    def check(self, k: int) -> None:
        require_power_of_two(k, "lsh")

    def operations(self, k: int, v: int) -> int:
        return (k.bit_length() - 1) * (2 * v + 1)

    def fit(self, rows: Tensor, k: int, metric: Tensor, seed: int) -> Codebook:
        count, s, v = rows.shape
        bits = bits_for(k, count)
        normals = torch.randn(s, bits, v, generator=torch.Generator().manual_seed(seed)).to(rows.device)
        normals *= metric.sqrt()[:, None]
        # Through the mean, not the median: that is often the very point where ReLU's zeros pile up.
        coder = HyperplaneSides(normals, -(normals * rows.mean(0)[:, None]).sum(2)).eval()
        return Codebook(coder, _means_for_all(*bucket_sums(rows, coder(rows), 1 << bits)))


def _means_for_all(sums: Tensor, counts: Tensor) -> Tensor:
    """An empty bucket takes the mean of the rows that are the fewest hyperplanes away from it."""
    k = sums.shape[1]
    counts = counts.float()
    while len(empty := (counts[..., 0] == 0).nonzero()):
        subspace, bucket = empty.unbind(1)
        neighbours = [bucket ^ (1 << bit) for bit in range(k.bit_length() - 1)]
        for totals in (sums, counts):
            totals[subspace, bucket] = sum((totals[subspace, other] for other in neighbours), totals.new_zeros(()))
    return sums / counts
