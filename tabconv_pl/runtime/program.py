"""Build a native program step by step. What follows a step is fused into it wherever that is safe."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tabconv_pl._native import MAX_ENCODINGS, OUTPUT_BLOCK, Operation, Program
from tabconv_pl.runtime import packing
from tabconv_pl.runtime.reference import grid_bits, has_free_zero

NONE = -1


@dataclass(eq=False)
class Value:
    """A buffer that holds [pixels, channels] for each image: floats, or with `k` codes."""

    pixels: int
    channels: int
    k: int = 0
    planar: bool = False  # [channels, pixels]
    listed: int = 0  # if it holds lists of the codes that are not zero: how many codes each is made from


class Encoding(NamedTuple):
    """`StepSpec::Encoding` in `native/program.h`."""

    codes: Any
    packed: np.ndarray
    order: np.ndarray | None
    cells: np.ndarray | None = None
    bits: int = 0


@dataclass(eq=False)
class Step:
    """`Step` in `native/kernels.h`. Its buffers are values here, and numbers once the program is built."""

    name: str
    operation: Operation
    input: Any
    output: Any
    sources: np.ndarray
    pixels: int
    channels: int
    positions: int
    taps: int
    outputs: int
    planar_input: bool
    planar_output: bool = False
    weights: np.ndarray | None = None
    floors: np.ndarray | None = None
    scale: np.ndarray | None = None
    bias: np.ndarray | None = None
    k: int = 0
    group: int = 1
    first_code: int = 0
    run: int = 0
    residual: Any = None
    low: float = -inf
    high: float = inf
    encodings: list[Encoding] = field(default_factory=list)

    @property
    def lookups(self) -> int:
        """Table entries looked up for one image, those of skipped zeros included."""
        looks_up = self.k and self.operation != Operation.LIST
        return int((self.sources >= 0).sum()) * self.channels * self.outputs if looks_up else 0


def can_fuse_encoding(s: int, v: int, channels: int, order: tuple[int, ...] | None) -> bool:
    """Whether each subvector lies within one block of outputs."""
    whole = s * v == channels and (OUTPUT_BLOCK % v == 0 or channels <= OUTPUT_BLOCK)
    local = all(place // OUTPUT_BLOCK == channel // OUTPUT_BLOCK for place, channel in enumerate(order or ()))
    return whole and local


class Builder:
    """Methods take and give values. `last_use` says that nothing else reads the first, so it may be changed."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.name = ""  # of the layer that the next steps belong to

    def copy(self, x: Value, sources: Tensor | None = None, planar: bool = False) -> Value:
        out = self._step(Operation.COPY, x, torch.arange(x.pixels)[:, None] if sources is None else sources, x.channels)
        out.planar = self.steps[-1].planar_output = planar
        return out

    def max_pool(self, x: Value, sources: Tensor) -> Value:
        return self._step(Operation.MAX_POOL, x, sources, x.channels)

    def average_pool(self, x: Value, sources: Tensor, divisors: Tensor) -> Value:
        return self._step(Operation.AVERAGE_POOL, x, sources, x.channels, weights=packing.array(1 / divisors.float()))

    def dense(self, x: Value, sources: Tensor, matrix: Tensor, bias: Tensor | None) -> Value:
        """`matrix` is [taps, run, C_out]: each tap reads `run` values from its source pixel on."""
        _, run, outputs = matrix.shape
        weights = packing.dense_weights(matrix.flatten(0, 1))
        return self._step(Operation.DENSE, x, sources, outputs, weights=weights, run=run, bias=_padded(bias, outputs))

    def nearest(self, x: Value, directions: Tensor, offsets: Tensor, order: tuple[int, ...] | None) -> Value:
        packed = packing.cached(packing.prototypes, directions, offsets)
        return self._encode(x, Encoding(Value(x.pixels, *offsets.shape), packed, _places(order)))

    def grid(
        self, x: Value, scales: Tensor, offsets: Tensor, cells: Tensor, k: int, order: tuple[int, ...] | None
    ) -> Value:
        (s, v), packed = scales.shape, packing.grid(scales, offsets, order)
        codes = Value(x.pixels, s, k)
        return self._encode(x, Encoding(codes, packed, _places(order), packing.array(cells), grid_bits(cells, v)))

    def lookup(
        self, codes: Value, sources: Tensor, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool
    ) -> Value:
        outputs = table.shape[3]
        common = {"k": codes.k, "bias": _padded(bias, outputs), "low": 0.0 if relu else -inf}
        if scale is None:
            common["first_code"] = int(has_free_zero(table))
            return self._step(Operation.LOOKUP_FLOAT, codes, sources, outputs, packing.array(table.float()), **common)
        entries, floors, group = packing.cached(packing.int8_table, table)
        common |= {"floors": floors, "group": group, "scale": _padded(scale, outputs)}
        if floors is None:
            return self._step(Operation.LOOKUP_SPARSE, self._listed(codes), sources, outputs, entries, **common)
        return self._step(Operation.LOOKUP_INT8, codes, sources, outputs, entries, **common)

    def clamp(self, x: Value, low: float, high: float, last_use: bool) -> Value:
        step = self._open_step(x, last_use) or self._copying_step(x)
        step.low, step.high = min(max(step.low, low), high), max(min(step.high, high), low)
        return step.output

    def add(self, x: Value, y: Value, last_uses: tuple[bool, bool]) -> Value:
        for first, second, last_use in zip((x, y), (y, x), last_uses, strict=True):
            step = self._open_step(first, last_use and x is not y)
            untouched = step and step.residual is None and (step.low, step.high) == (-inf, inf)
            if step and untouched and not second.planar and self._ready_before(second, step):
                step.residual = second
                return first
        y = self.copy(y) if y.planar else y
        step = self._copying_step(x)
        step.residual = y
        return step.output

    def flattened(self, x: Value, last_use: bool) -> Value:
        """All values as one pixel, channel after channel."""
        if x.pixels == 1 and last_use:
            return x
        return _View(1, x.pixels * x.channels, base=self.result(x, planar=True, last_use=last_use))

    def result(self, x: Value, planar: bool, last_use: bool) -> Value:
        """`x` in this order, in a buffer that a step writes."""
        if isinstance(x, _View) and last_use:
            return _base(x)
        planar = planar and x.pixels > 1
        if last_use and planar == x.planar and self._writer(x):
            return x
        if step := self._open_step(x, last_use):
            x.planar = step.planar_output = planar
            return x
        return self.copy(x, planar=planar)

    def build(self, backend: str, inputs: list[Value], outputs: list[Value]) -> Program:
        """Outputs must be distinct results of steps."""
        numbers = {value: number for number, value in enumerate([*inputs, *outputs])}
        for step in self.steps:
            for value in filter(None, (step.input, step.residual, *(each.codes for each in step.encodings))):
                numbers.setdefault(_base(value), len(numbers))
        steps = [
            replace(
                step,
                input=numbers[_base(step.input)],
                residual=numbers.get(_base(step.residual), NONE),
                output=numbers.get(step.output, NONE),  # a result that is only encoded is never stored
                encodings=[each._replace(codes=numbers[each.codes]) for each in step.encodings],
            )
            for step in self.steps
        ]
        buffers = [(x.pixels * (x.channels + bool(x.listed)), x.k, x.listed) for x in numbers]
        return Program(backend, buffers, len(inputs), len(outputs), steps)

    def _step(
        self, operation: Operation, x: Value, sources: Tensor, outputs: int, weights: Any = None, **fields: Any
    ) -> Value:
        if x.planar and operation != Operation.COPY:
            x = self.copy(x)
        out = Value(len(sources), outputs)
        weights = None if weights is None else weights.view(np.uint8)
        step = Step(
            self.name, operation, x, out, packing.array(sources.int()), x.pixels, x.channels, out.pixels,
            sources.shape[1], outputs, x.planar, weights=weights, **fields,
        )  # fmt: skip
        self.steps.append(step)
        return out

    def _encode(self, x: Value, encoding: Encoding) -> Value:
        writer = self._writer(x)
        if writer is None or len(writer.encodings) == MAX_ENCODINGS:
            writer = self._copying_step(x)
        writer.encodings.append(encoding)
        return encoding.codes

    def _listed(self, codes: Value) -> Value:
        self._step(Operation.LIST, codes, torch.arange(codes.pixels)[:, None], 1, k=codes.k)
        lists = self.steps[-1].output = replace(codes, listed=codes.channels)
        return lists

    def _copying_step(self, x: Value) -> Step:
        self.copy(x)
        return self.steps[-1]

    def _writer(self, x: Value) -> Step | None:
        return next((step for step in reversed(self.steps) if step.output is x), None)

    def _ready_before(self, x: Value, step: Step) -> bool:
        writer = self._writer(_base(x))
        return writer is None or self.steps.index(writer) < self.steps.index(step)

    def _open_step(self, x: Value, last_use: bool) -> Step | None:
        """The step that writes `x`, if it may still be changed."""
        step = self._writer(x) if last_use and not x.planar else None
        read = any(_base(other.input) is x or _base(other.residual) is x for other in self.steps)
        return step if step and not step.encodings and not read else None


@dataclass(eq=False)
class _View(Value):
    base: Value | None = None


def _base(value: Any) -> Any:
    return getattr(value, "base", value)


def _places(order: tuple[int, ...] | None) -> np.ndarray | None:
    return None if order is None else np.array(order, np.int32) % OUTPUT_BLOCK


def _padded(vector: Tensor | None, outputs: int) -> np.ndarray:
    return packing.array(packing.whole_blocks(torch.zeros(outputs) if vector is None else vector.float()))
