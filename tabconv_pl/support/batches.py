"""Whatever a user passes as data, as a stream of batches of a size that memory can take."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from itertools import islice
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import register_pytree_node, tree_leaves, tree_map, tree_map_only
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from tabconv_pl.errors import TabConvError
from tabconv_pl.support.hooks import unobserved

Data = Tensor | np.ndarray | Dataset[Any] | Iterable[Any]

INPUT_VALUES_PER_BATCH = 128 * 3 * 32 * 32
LABEL_KEYS = ("labels", "label", "targets", "target", "y")


class Pictures(list[Tensor]):
    """One argument that holds a batch as pictures [C, H, W] of any sizes, as detectors take it."""


class Records(Pictures):
    """The same with a dict for each picture, which holds it and what is known of it."""

    @property
    def pictures(self) -> Pictures:
        return Pictures(record[key] for key in _picture_keys(self)[:1] for record in self)


register_pytree_node(Pictures, lambda pictures: (list(pictures), None), lambda pictures, _: Pictures(pictures))
register_pytree_node(Records, lambda records: (list(records), None), lambda records, _: Records(records))


class Batch(NamedTuple):
    """`inputs` is a tensor, `Pictures`, a tuple of positional arguments, or a dict of keyword arguments."""

    inputs: Any
    labels: Tensor | None

    @property
    def size(self) -> int:
        return len(pictures_of(self.inputs))

    def part(self, start: int, stop: int | None) -> "Batch":
        return self.each_image(lambda x: type(x)(x[start:stop]) if is_pictures(x) else x[start:stop])

    def each_image(self, change: Callable[[Any], Any]) -> "Batch":
        """Change the values that have one item for each image."""
        size = self.size

        def changed(x: Any) -> Any:
            return change(x) if is_pictures(x) or (isinstance(x, Tensor) and x.shape[:1] == (size,)) else x

        return tree_map(changed, self, is_leaf=is_pictures)


def batches(data: Data, device: torch.device, limit: int | None = None, numbers: Sequence[Any] = ()) -> Iterator[Batch]:
    """The first `limit` images of `data`, as finite float32 batches on `device`. Shuffled ones have other `numbers`."""
    seen, listed = 0, None
    for raw in raw_batches(data):
        whole = as_batch(raw, listed)
        listed = is_pictures(pictures_of(whole.inputs))  # a last batch of three rows must not pass for a picture
        stop = whole.size if limit is None else min(whole.size, limit - seen)
        step = batch_size(whole.part(0, 1).inputs)
        for start in range(0, stop, step):
            batch = whole.part(start, min(start + step, stop))
            batch = tree_map_only(Tensor, lambda value: _on(device, value), batch)
            if not all_finite(batch.inputs):
                place = seen + next(row for row in range(batch.size) if not all_finite(batch.part(row, row + 1).inputs))
                raise TabConvError(
                    f"The data holds NaN or infinity in image {numbers[place] if place < len(numbers) else place}. "
                    "Check how it is loaded and normalised."
                )
            seen += batch.size
            yield batch
        if seen == limit:
            break
    if not seen:
        raise TabConvError("The data is empty. Pass at least one image; a generator can be read only once.")


def as_batch(raw: Any, listed: bool | None = False) -> Batch:
    """`listed` says whether the pictures come in lists; None goes by how they look."""
    if isinstance(raw, Batch):
        return raw
    raw = dict(raw) if isinstance(raw, Mapping) else raw
    raw = tree_map(lambda leaf: torch.as_tensor(leaf) if isinstance(leaf, np.ndarray) else leaf, raw)
    if isinstance(raw, dict) and (key := label_key(raw)) and len(raw) > 1:
        raw[key] = as_labels(raw.pop(key))  # last, so that it is not taken for the pictures
    if not isinstance(raw, tuple | list) or not raw or _lists_pictures(raw, listed) or _lists_records(raw, listed):
        return Batch(as_inputs(raw, listed), None)
    inputs, targets = raw[0], raw[1] if len(raw) > 1 else None
    if listed is None and isinstance(inputs, tuple | list) and _lists_pictures(inputs, True):
        if isinstance(targets, Tensor) and targets.shape[:1] != (len(inputs),):
            listed = False
        elif isinstance(targets, tuple | list) and len(targets) == len(inputs) and isinstance(targets[0], Mapping):
            listed = True
    return Batch(as_inputs(inputs, listed), labels if isinstance(labels := as_labels(targets), Tensor) else None)


def label_key(batch: Mapping[str, Any]) -> str | None:
    return next((key for key in LABEL_KEYS if key in batch), None)


def as_labels(targets: Any) -> Any:
    """A list of numbers as a tensor; anything else as it is."""
    if isinstance(targets, tuple | list) and targets and all(isinstance(label, Integral) for label in targets):
        return torch.tensor(targets)
    return targets


def as_inputs(inputs: Any, listed: bool | None = None) -> Any:
    """With each list of pictures marked as one argument."""

    def mark(x: Any) -> Any:
        return Records if _lists_records(x, listed) else Pictures if _lists_pictures(x, listed) else None

    return tree_map(lambda x: kind(x) if (kind := mark(x)) else x, inputs, is_leaf=lambda x: bool(mark(x)))


def arguments(inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    inputs = tree_map_only(Pictures, list, [inputs] if is_pictures(inputs) else inputs, is_leaf=is_pictures)
    if isinstance(inputs, Mapping):
        return (), dict(inputs)
    return (tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,)), {}


def run(network: nn.Module, inputs: Any) -> Any:
    """Call the network on a copy of the inputs, which it is then free to overwrite. Its hooks keep nothing."""
    args, kwargs = arguments(tree_map_only(Tensor, Tensor.clone, inputs))
    with unobserved(network) as has_hooks:
        output = network(*args, **kwargs)
        return tree_map(lambda x: x, output) if has_hooks else output  # it may be the very list that a hook fills


def is_pictures(value: object) -> bool:
    return isinstance(value, Pictures)


def pictures_of(inputs: Any) -> Tensor | Pictures:
    """The input that has one item for each image."""
    for leaf in tree_leaves(inputs, is_leaf=is_pictures):
        if is_pictures(leaf) or (isinstance(leaf, Tensor) and leaf.ndim):
            return leaf.pictures if isinstance(leaf, Records) else leaf
    raise TabConvError(f"Expected a batch of tensors, got {type(inputs).__name__}. Pass tensors, each x or (x, y).")


def pixels_of(inputs: Any) -> int:
    """In the first image."""
    return max(prod(pictures_of(inputs)[0].shape[1:]), 1)


def images_for(inputs: Any, pixels: int, fewest: int, most: int) -> int:
    """How many images like the first have so many pixels together, within these bounds."""
    return min(max(pixels // pixels_of(inputs), fewest), most)


def times(factor: float, inputs: Any) -> Any:
    return tree_map_only(Tensor, lambda x: factor * x if x.is_floating_point() else x, inputs)


def tensors_in(value: Any) -> list[Tensor]:
    """Those that PyTorch's tree functions see."""
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def tensors_within(value: Any, seen: set[int] | None = None) -> list[Tensor]:
    """Those inside dataclasses and other objects too, as outputs may hold them."""
    tensors, seen = [], set() if seen is None else seen
    for leaf in tree_leaves(value):
        if isinstance(leaf, Tensor):
            tensors.append(leaf)
        elif isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf":
            tensors.append(torch.from_numpy(leaf.copy()))
        elif id(leaf) not in seen and not callable(leaf):
            seen.add(id(leaf))
            tensors += tensors_within(_parts_of(leaf), seen)
    return tensors


def first_tensor(value: Any) -> Tensor:
    for tensor in tensors_within(value):
        if tensor.ndim:
            return tensor
    raise TabConvError(f"Expected a batch of tensors, got {type(value).__name__}. Pass tensors, each x or (x, y).")


def all_finite(value: Any, limit: float = torch.inf) -> bool:
    """Whether every float is a number between −limit and limit."""
    floats = (tensor for tensor in tensors_within(value) if tensor.is_floating_point() and tensor.numel())
    return all(bool(tensor.amax() < limit and tensor.amin() > -limit) for tensor in floats)


def _parts_of(container: Any) -> list[Any]:
    if isinstance(container, Mapping | list | tuple):
        return list(container.values() if isinstance(container, Mapping) else container)
    if is_dataclass(container):
        return [getattr(container, field.name, None) for field in fields(container)]
    return list(getattr(container, "__dict__", {}).values())


def _lists_pictures(value: Any, listed: bool | None) -> bool:
    """Several arguments [N, C, L] look the same, if N is 3 or 1."""
    if not isinstance(value, tuple | list) or not value or is_pictures(value) or listed is False:
        return is_pictures(value)
    if not all(isinstance(x, Tensor) and x.ndim == 3 for x in value):
        return False
    channels = {len(x) for x in value}
    return bool(listed) or channels == {3} or (channels == {1} and len(value) > 3)


def _lists_records(value: Any, listed: bool | None) -> bool:
    """A dict of arguments and one of targets look the same, if they have the same keys and [3, C, L] or [1, C, L]."""
    if not isinstance(value, tuple | list) or not value or is_pictures(value) or listed is False:
        return isinstance(value, Records)
    return all(isinstance(x, Mapping) for x in value) and bool(_picture_keys(value))


def _picture_keys(records: Any) -> list[Any]:
    """Those under which every record has a picture. One of three colours comes before a mask."""

    def has_colours(count: int, x: Any) -> bool:
        return isinstance(x, Tensor) and x.ndim == 3 and len(x) == count

    keys = [*records[0]] if records else []
    return [key for count in (3, 1) for key in keys if all(has_colours(count, x.get(key)) for x in records)]


def raw_batches(data: Data) -> Iterator[Any]:
    if isinstance(data, Tensor | np.ndarray):
        yield data
    elif isinstance(data, Dataset):
        items = iter(data) if isinstance(data, IterableDataset) else iter(DataLoader(data, batch_size=None))
        for first in items:
            yield _collated([first, *islice(items, batch_size(first) - 1)])
    elif isinstance(data, Iterable) and not isinstance(data, str | Mapping):
        if isinstance(data, list) and _lists_pictures(data, None) and len(data[0]) == 3:
            yield torch.stack(data) if len({x.shape for x in data}) == 1 else Pictures(data)
        else:
            yield from [data] if _is_labelled_pair(data) else data
    else:
        raise TabConvError(f"Data must be a tensor, a Dataset or an iterable of batches, not {type(data).__name__}.")


def _collated(items: list[Any]) -> Any:
    if isinstance(first := items[0], tuple | list) and len(first) > 1 and isinstance(first[1], Mapping | list):
        pictures, targets = ([item[place] for item in items] for place in (0, 1))  # each has its own number of boxes
        differ = _lists_pictures(pictures, True) and len({x.shape for x in pictures}) > 1
        return Pictures(pictures) if differ else _collated([(x,) for x in pictures])[0], targets
    try:
        return default_collate(items)
    except (TypeError, RuntimeError) as error:
        if _lists_records(items, None):
            return items
        raise TabConvError(f"The data set's items must be tensors of one size: {error}") from error


def _is_labelled_pair(data: object) -> bool:
    """Whether this is `(images, labels)` and not two batches of images."""
    if not (
        isinstance(data, tuple | list) and len(data) == 2 and all(isinstance(x, Tensor | np.ndarray) for x in data)
    ):
        return False
    return bool(data[0].ndim > data[1].ndim)


def batch_size(one_image: Any) -> int:
    values = sum(tensor.numel() for tensor in tensors_in(one_image))
    return min(max(INPUT_VALUES_PER_BATCH // max(values, 1), 8), 256)


def _on(device: torch.device, value: Tensor) -> Tensor:
    return value.detach().to(torch.float32 if value.is_floating_point() else value.dtype).to(device)
