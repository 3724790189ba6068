"""Tensors as the native module takes them."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakIdKeyDictionary

from tabconv_pl._native import OUTPUT_BLOCK, PANEL, WIDE_LENGTH, borrow_openmp_threads

Packed = TypeVar("Packed")

# Packed copies live as long as their source, and outside the module so that they are neither saved nor copied.
_packed = WeakIdKeyDictionary()

borrow_openmp_threads()  # PyTorch is loaded by now


def array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())


def stamp(*tensors: Tensor) -> object:
    """A value that changes when a tensor does. Inference tensors keep no version, so theirs always changes."""
    try:
        return [(tensor.data_ptr(), tensor._version) for tensor in tensors]
    except RuntimeError:
        return object()


def cached(pack: Callable[..., Packed], *tensors: Tensor, **shape: Any) -> Packed:
    """`pack(*tensors, **shape)`, computed again only when one of the tensors has changed."""
    entries: Any = _packed.setdefault(tensors[0], {})
    entry = entries.get(key := (pack, *shape.values()))
    if entry is None or entry[0] != stamp(*tensors):
        entry = entries[key] = (stamp(*tensors), pack(*tensors, **shape))
    return entry[1]


def wide_prototypes(directions: Tensor, offsets: Tensor) -> np.ndarray:
    _, k, v = directions.shape
    directions = pad(directions.detach().float(), (0, v % 2, 0, -k % OUTPUT_BLOCK)).contiguous()
    steps = (torch.linalg.vector_norm(directions, dim=2, dtype=torch.float64) / WIDE_LENGTH).float()
    pairs = (directions / steps[..., None]).nan_to_num_(0, 0, 0).round_().clamp_(-WIDE_LENGTH, WIDE_LENGTH).short()
    floats = torch.stack([pad(offsets.detach().float(), (0, -k % OUTPUT_BLOCK), value=-torch.inf), steps], 2)
    joined = torch.cat([floats.view(torch.int32), pairs.view(torch.int32)], 2)
    return array(joined.unflatten(1, (-1, PANEL)).movedim(2, -1))


def hyperplanes(normals: Tensor, offsets: Tensor) -> np.ndarray:
    planes = torch.cat([offsets[..., None], normals], 2).float().mT
    return array(pad(planes, (0, PANEL - planes.shape[2])))
