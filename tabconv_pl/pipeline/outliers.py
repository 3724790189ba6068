"""A picture that missed its normalisation would spoil every range and mean that it enters."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from tabconv_pl.batches import Pictures, is_pictures, pictures_of
from tabconv_pl.calibration.sampling import MAX_ACTIVATION
from tabconv_pl.precision import as_float64

# Up to this share of the pictures are outliers, if the least of them is so many times the next smaller picture.
RARE, GAP = 0.05, 4
MANY, WIDE_GAP = 0.25, 32


def magnitudes(inputs: Any) -> Tensor:
    """The root mean square of each picture."""
    x = pictures_of(inputs)
    if not isinstance(x, Tensor):
        return torch.cat([magnitudes(picture[None]) for picture in x])
    return (as_float64(x.reshape(len(x), -1).cpu()) * x.is_floating_point()).square().mean(1).sqrt()


def taming_factors(sizes: Tensor) -> Tensor:
    """For pictures of these magnitudes: 1, or what brings one of a few that are far above the others to the median."""
    above_a_gap = torch.cat([_above_gaps(sizes, RARE, GAP), _above_gaps(sizes, MANY, WIDE_GAP)])
    if not len(above_a_gap):
        return torch.ones_like(sizes)
    # What is larger still is no picture at all, and the conversion refuses it.
    return torch.where((sizes >= above_a_gap.min()) & (sizes < MAX_ACTIVATION), sizes.median() / sizes, 1)


def has_two_scales(sizes: Tensor) -> bool:
    """Whether a wide gap parts the pictures, with more than a rare few below it."""
    return bool(len(_above_gaps(sizes, 1 - RARE, WIDE_GAP)))


def scaled(inputs: Any, factors: Tensor) -> Any:
    pictures = pictures_of(inputs)
    tamed = [
        picture * factor if factor != 1 else picture for picture, factor in zip(pictures, factors.tolist(), strict=True)
    ]
    result = torch.stack(tamed, out=torch.empty_like(pictures)) if isinstance(pictures, Tensor) else Pictures(tamed)
    return tree_map(lambda x: result if x is pictures else x, inputs, is_leaf=is_pictures)


def _above_gaps(sizes: Tensor, share: float, gap: float) -> Tensor:
    """Among this share of the largest sizes, those that are `gap` times the next one."""
    ranked = sizes.sort(descending=True).values[: int(share * len(sizes)) + 1]
    return ranked[:-1][(ranked[:-1] > gap * ranked[1:]) & (ranked[1:] > 0)]
