"""The share of the original's accuracy that is kept, and how sure of it the images let us be."""

from math import sqrt

import torch
from torch import Tensor

from tabconv_pl.support import ranks


class PairedRatio:
    """Both networks see the same images, so only those on which they differ add to the standard error."""

    def __init__(self) -> None:
        self._sums = torch.zeros(5, dtype=torch.float64)

    def update(self, our_hits: Tensor, their_hits: Tensor) -> None:
        """An image's pixels are not independent, so each image counts once."""
        a, b = (x.reshape(len(x), -1).cpu().double().mean(1) for x in (our_hits, their_hits))
        self._sums += torch.stack([a, b, a * a, a * b, b * b]).sum(1)

    def value_and_error(self) -> tuple[float, float]:
        """Over all ranks. One more image is taken to differ, lest no difference give no error."""
        ours, theirs, ours_squared, product, theirs_squared = torch.stack(ranks.gathered([self._sums])).sum(0).tolist()
        ratio = ours / theirs
        scatter = ours_squared - 2 * ratio * product + ratio**2 * theirs_squared
        return ratio, sqrt(max(scatter, 0) + 1) / theirs
