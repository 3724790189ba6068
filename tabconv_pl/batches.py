"""Whatever a user passes as data, as a stream of batches of a size that memory can take."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from tabconv_pl.errors import TabConvError

Data = Tensor | np.ndarray | Dataset[Any] | Iterable[Any]

INPUT_VALUES_PER_BATCH = 128 * 3 * 32 * 32


class Batch(NamedTuple):
    """`inputs` is a tensor, a tuple of positional arguments, or a dict of keyword arguments."""

    inputs: Any
    labels: Tensor | None

    @property
    def size(self) -> int:
        return len(first_tensor(self.inputs))

    def part(self, start: int, stop: int | None) -> "Batch":
        size = self.size
        return tree_map_only(Tensor, lambda value: value[start:stop] if value.shape[:1] == (size,) else value, self)


def batches(data: Data, device: torch.device, limit: int | None = None) -> Iterator[Batch]:
    """The first `limit` images of `data`, as finite float32 batches on `device`."""
    seen = 0
    for whole in map(as_batch, _raw_batches(data)):
        stop = whole.size if limit is None else min(whole.size, limit - seen)
        step = _batch_size(whole.part(0, 1).inputs)
        for start in range(0, stop, step):
            batch = whole.part(start, min(start + step, stop))
            batch = tree_map_only(Tensor, lambda value: _on(device, value), batch)
            if not all_finite(batch.inputs):
                raise TabConvError(
                    f"The data holds NaN or infinity among images {seen} to {seen + batch.size - 1}. "
                    "Check how it is loaded and normalised."
                )
            seen += batch.size
            yield batch
        if seen == limit:
            break
    if not seen:
        raise TabConvError("The data is empty. Pass at least one image; a generator can be read only once.")


def arguments(inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(inputs, Mapping):
        return (), dict(inputs)
    return (tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,)), {}


def run(network: nn.Module, inputs: Any) -> Any:
    """Call the network on a copy of the inputs, which it is then free to overwrite."""
    args, kwargs = arguments(tree_map_only(Tensor, Tensor.clone, inputs))
    return network(*args, **kwargs)


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def first_tensor(value: Any) -> Tensor:
    for tensor in tensors_in(value):
        if tensor.ndim:
            return tensor
    raise TabConvError(f"Expected a batch of tensors, got {type(value).__name__}. Pass tensors, each x or (x, y).")


def all_finite(value: Any, limit: float = torch.inf) -> bool:
    """Whether every float is a number between −limit and limit."""
    floats = (tensor for tensor in tensors_in(value) if tensor.is_floating_point() and tensor.numel())
    return all(bool(tensor.amax() < limit and tensor.amin() > -limit) for tensor in floats)


def _raw_batches(data: Data) -> Iterator[Any]:
    if isinstance(data, Tensor | np.ndarray):
        yield data
    elif isinstance(data, Dataset):
        items = iter(data) if isinstance(data, IterableDataset) else iter(DataLoader(data, batch_size=None))
        for first in items:
            others = islice(items, _batch_size(first) - 1)
            try:
                yield default_collate([first, *others])
            except (TypeError, RuntimeError) as error:
                raise TabConvError(f"The data set's items must be tensors of one size: {error}") from error
    elif isinstance(data, Iterable) and not isinstance(data, str | Mapping):
        yield from [data] if _is_labelled_pair(data) else data
    else:
        raise TabConvError(f"Data must be a tensor, a Dataset or an iterable of batches, not {type(data).__name__}.")


def _is_labelled_pair(data: object) -> bool:
    """Whether this is `(images, labels)` and not two batches of images."""
    if not (
        isinstance(data, tuple | list) and len(data) == 2 and all(isinstance(x, Tensor | np.ndarray) for x in data)
    ):
        return False
    return bool(data[0].ndim > data[1].ndim)


def as_batch(raw: Any) -> Batch:
    raw = dict(raw) if isinstance(raw, Mapping) else raw
    raw = tree_map(lambda leaf: torch.as_tensor(leaf) if isinstance(leaf, np.ndarray) else leaf, raw)
    if isinstance(raw, tuple | list) and raw:
        return Batch(raw[0], raw[1] if len(raw) > 1 and isinstance(raw[1], Tensor) else None)
    return Batch(raw, None)


def _batch_size(one_image: Any) -> int:
    values = sum(tensor.numel() for tensor in tensors_in(one_image))
    return min(max(INPUT_VALUES_PER_BATCH // max(values, 1), 8), 256)


def _on(device: torch.device, value: Tensor) -> Tensor:
    return value.detach().to(device, torch.float32 if value.is_floating_point() else None)
