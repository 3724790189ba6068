"""Tensors as the nodes of a native graph, which holds for any image size. `native/graph/` turns it into a program."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

Packed = TypeVar("Packed")

MAX_RANK = 7  # of one image

# Packed copies live as long as their source, and outside the module so that they are neither saved nor copied.
_packed = WeakIdKeyDictionary()


@cache
def native() -> Any:
    """The compiled module, which an installation without a compiler lacks."""
    module = import_module("tabconv_pl._native")
    module.borrow_openmp_threads()  # PyTorch is loaded by now
    return module


class Activation(IntEnum):
    CLAMP, LEAKY, SIGMOID, SILU, HARD_SIGMOID, HARD_SWISH = range(6)


class Function(IntEnum):
    PRELU, ELU, TANH, GELU, GELU_BY_TANH, EXP, LOG, ABS, RECIPROCAL, SQRT, POWER = range(11)


class Port(NamedTuple):
    """One image of an input."""

    shape: tuple[int, ...]
    channels_last: bool = False
    k: int = 0  # for codes, not floats


class Graph:
    """Values are numbers: first the inputs, then each node's result. docs/format.md lists the operations."""

    def __init__(self, inputs: int) -> None:
        self.native = native().Graph(inputs)
        self.name = ""  # of the layer that the next nodes belong to

    def add(self, operation: str, *inputs: int, **attributes: Any) -> int:
        return self.native.append(operation, self.name, inputs, arrays(attributes))

    def affine(self, x: int, scale: Any = None, bias: Any = None) -> int:
        """Each is None, or has one number for all channels or for each. They are copied."""
        scale, bias = _by_channel(scale), _by_channel(bias)
        return x if scale is None and bias is None else self.add("affine", x, scale=scale, bias=bias)

    def activate(self, x: int, kind: Activation, low: float = -np.inf, high: float = np.inf) -> int:
        return self.add("activate", x, kind=kind, low=float(low), high=float(high))

    def function(self, x: int, kind: Function, parameters: Any = None) -> int:
        return self.add("function", x, kind=kind, parameters=_by_channel(parameters))

    def permute(self, x: int, order: list[int]) -> int:
        """Of one image's axes."""
        return x if order == sorted(order) else self.add("permute", x, order=order)

    def to_front(self, x: int, axes: list[int], rank: int) -> int:
        return self.permute(x, _first(axes, rank))

    def from_front(self, x: int, axes: list[int], rank: int) -> int:
        return self.permute(x, [_first(axes, rank).index(axis) for axis in range(rank)])

    def lookup(
        self, codes: int, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool, **attributes: Any
    ) -> int:
        """As `Kernels.lookup`. The attributes are a window or the `sources`, and may give the table as its factors."""
        if "weights" not in attributes:
            attributes["float_table" if scale is None else "table"] = table
        out = self.affine(self.add("lookup", codes, free_zero=cached(has_free_zero, table), **attributes), scale, bias)
        return self.activate(out, Activation.CLAMP, 0) if relu else out

    def ending_in(self, outputs: Sequence[int]) -> Any:
        """The finished native graph."""
        self.native.outputs = outputs
        return self.native


def executable(graph: Any, inputs: list[Port], channels_last: list[bool], backend: str) -> Any:
    """A finished graph's program for these inputs. `channels_last` has the order of each output."""
    return native().Executable(graph, inputs, channels_last, backend, torch.get_num_threads())


def arrays(attributes: dict[str, Any]) -> dict[str, Any]:
    """Python's numbers become int32 and float32, and None is left out."""
    return {name: _native_array(value) for name, value in attributes.items() if value is not None}


def shared(tensor: Tensor, shape: tuple[int, ...] | None = None) -> Any:
    """The same array for as long as the tensor is unchanged, so that all programs share its packed forms."""
    return cached(_reshaped, tensor, shape=shape)


def has_free_zero(table: Tensor) -> bool:
    """Whether code 0 stands for a row of zeros in every subspace. In NumPy: PyTorch's threads hang after a fork."""
    return not table.detach().cpu().numpy()[:, :, 0].any()


def as_array(tensor: Tensor) -> np.ndarray:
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


def _by_channel(values: Any) -> Any:
    return as_array(values.float()).flatten() if isinstance(values, Tensor) else values


def _first(axes: list[int], rank: int) -> list[int]:
    return axes + [axis for axis in range(rank) if axis not in axes]


def _reshaped(tensor: Tensor, shape: tuple[int, ...] | None) -> Any:
    return native().Array(_values(tensor).reshape(shape or tensor.shape))


def _values(tensor: Tensor) -> np.ndarray:
    return as_array(tensor.float() if tensor.is_floating_point() else tensor)


def _native_array(value: Any) -> Any:
    if isinstance(value, Tensor):
        return shared(value)
    if isinstance(value, native().Array):
        return value
    if not isinstance(value, np.ndarray):
        value = np.array(value)
        if value.size and value.dtype.kind == "f":
            with np.errstate(over="ignore"):
                value = value.astype(np.float32)
        else:  # a slice's end may be any number
            value = value.astype(np.int64).clip(-(2**31), 2**31 - 1).astype(np.int32)
    return native().Array(np.asarray(value, order="C"))
