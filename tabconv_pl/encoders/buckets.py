"""What the hashing encoders share: K buckets named by log₂K bits."""

import torch
from torch import Tensor

from tabconv_pl.encoders.base import flat_indices
from tabconv_pl.errors import TabConvError


def require_power_of_two(k: int, encoder: str) -> None:
    if k & (k - 1):
        lower = 1 << (k.bit_length() - 1)
        raise TabConvError(
            f"K={k} is impossible: the {encoder} encoder needs a power of two. Use {lower} or {2 * lower}."
        )


def bits_for(k: int, rows: int) -> int:
    """log₂K, but no more than can give every row a bucket of its own."""
    return max(min(k - 1, rows - 1).bit_length(), 1)


def bucket_sums(rows: Tensor, codes: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """For rows [N, S, V] in buckets [N, S]: the sums [S, K, V] and the counts [S, K, 1]."""
    _, s, v = rows.shape
    buckets = flat_indices(codes, k).flatten()
    sums = rows.new_zeros(s * k, v).index_add_(0, buckets.long(), rows.reshape(-1, v))
    return sums.view(s, k, v), torch.bincount(buckets, minlength=s * k).view(s, k, 1)
