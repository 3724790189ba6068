"""A network as operations and weights, for any image size. `native/graph/` turns it into a program."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

import tabconv_pl._native as _native
from tabconv_pl._native import Array, Plan

__all__ = ["MAX_RANK", "Activation", "Array", "Graph", "Plan", "Port", "arrays"]

MAX_RANK = 7  # of one image


class Activation(IntEnum):
    CLAMP, LEAKY, SIGMOID, SILU, HARD_SIGMOID, HARD_SWISH = range(6)


class Port(NamedTuple):
    """One image of an input."""

    shape: tuple[int, ...]
    channels_last: bool = False
    k: int = 0  # for codes, not floats


class Graph(_native.Graph):
    """Values are numbers: first the inputs, then each node's result. docs/format.md lists the operations."""

    name = ""  # of the layer that the next nodes belong to

    def add(self, operation: str, *inputs: int, **attributes: Any) -> int:
        return self.append(operation, self.name, inputs, arrays(attributes))

    def affine(self, x: int, scale: Any = None, bias: Any = None) -> int:
        return x if scale is None and bias is None else self.add("affine", x, scale=scale, bias=bias)

    def activate(self, x: int, kind: Activation, low: float = -np.inf, high: float = np.inf) -> int:
        return self.add("activate", x, kind=kind, low=float(low), high=float(high))


def arrays(attributes: dict[str, Any]) -> dict[str, Array]:
    """Python's numbers become int32 and float32, and None is left out."""
    return {name: _array(value) for name, value in attributes.items() if value is not None}


def _array(value: Any) -> Array:
    if isinstance(value, Array):
        return value
    if not isinstance(value, np.ndarray):
        value = np.array(value)
        if value.size and value.dtype.kind == "f":
            with np.errstate(over="ignore"):
                value = value.astype(np.float32)
        else:  # a slice's end may be any number
            value = value.astype(np.int64).clip(-(2**31), 2**31 - 1).astype(np.int32)
    return Array(np.asarray(value, order="C"))
