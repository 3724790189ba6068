"""The parts of a native program. `native/runtime/step.h` defines them, and `native/ops/` each operation."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from tabconv_pl._native import Activation, Kind

__all__ = ["Activation", "Encoding", "Kind", "Step", "Value"]


@dataclass(eq=False)
class Value:
    """A buffer that holds [pixels, channels] for each image."""

    pixels: int
    channels: int
    kind: Kind = Kind.FLOATS
    k: int = 0
    planar: bool = False  # [channels, pixels]
    view_of: "Value | None" = None  # the same floats in another shape

    @property
    def base(self) -> "Value":
        return self.view_of or self


class Encoding(NamedTuple):
    to: Value
    packed: np.ndarray
    order: np.ndarray | None = None
    cells: np.ndarray | None = None
    bits: int = 0


@dataclass(eq=False)
class Step:
    name: str
    operation: str
    inputs: list[Value]
    output: Value
    positions: int
    taps: int
    outputs: int
    sources: np.ndarray | None = None
    weights: np.ndarray | None = None
    integers: np.ndarray | None = None
    parameters: tuple[int, ...] = ()
    lines: np.ndarray | None = None
    order: np.ndarray | None = None
    scale: np.ndarray | None = None
    bias: np.ndarray | None = None
    residual: Value | None = None
    activation: Activation = Activation.CLAMP
    low: float = -inf
    high: float = inf
    encodings: list[Encoding] = field(default_factory=list)
    terms: int = 0  # its products or table entries for one image, those of skipped zeros included

    @property
    def reads(self) -> list[Value]:
        return [*self.inputs, *filter(None, [self.residual])]

    @property
    def keeps_order(self) -> bool:
        """Whether a larger sum never gives a smaller output."""
        rising = self.scale is None or bool((self.scale >= 0).all())
        return rising and self.residual is None and self.activation == Activation.CLAMP

    @property
    def is_linear(self) -> bool:
        return (self.activation, self.low, self.high) == (Activation.CLAMP, -inf, inf)
