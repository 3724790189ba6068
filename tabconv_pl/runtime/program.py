"""Build a native program step by step. What follows a step is fused into it wherever that is safe."""

from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tabconv_pl._native import MAX_ENCODINGS, Program
from tabconv_pl.runtime import packing
from tabconv_pl.runtime.steps import Activation, Encoding, Step, Value


class Builder:
    """Methods take and give values. `last_use` says that nothing else reads the first, so it may be changed."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.name = ""  # of the layer that the next steps belong to
        self._writers: dict[Value, Step] = {}
        self._read: set[Value] = set()

    def step(
        self, operation: str, inputs: list[Value], output: Value, sources: Tensor | None = None, **fields: Any
    ) -> Value:
        """Append a step as it is. Without `sources` each position reads its own pixel."""
        if operation != "copy":
            inputs = [self.copy(x) if x.planar else x for x in inputs]
        if sources is not None:
            fields["sources"] = packing.array(sources.int())
        if "weights" in fields:
            fields["weights"] = fields["weights"].view(np.uint8)
        taps = 1 if sources is None else sources.shape[1]
        self.steps.append(Step(self.name, operation, inputs, output, output.pixels, taps, output.channels, **fields))
        self._writers[output] = self.steps[-1]
        self._read.update(x.base for x in inputs)
        return output

    def copy(self, x: Value, sources: Tensor | None = None, padding: float = 0, planar: bool = False) -> Value:
        sources = torch.arange(x.pixels)[:, None] if sources is None else sources
        fields: Any = {"weights": np.array([padding], np.float32), "parameters": (int(x.planar),)}
        return self.step("copy", [x], Value(len(sources), x.channels, planar=planar), sources, **fields)

    def affine(self, x: Value, scale: Tensor | None, bias: Tensor | None, last_use: bool = True) -> Value:
        """Each channel times its scale, plus its bias."""
        step = self._open_step(x, last_use)
        if not (step and step.is_linear and step.residual is None):
            step = self._writers[self.copy(x)]
        factors, terms = _padded(scale, 1, x.channels), _padded(bias, 0, x.channels)
        if step.scale is not None and step.bias is not None:
            factors, terms = step.scale * factors, step.bias * factors + terms
        step.scale, step.bias = factors, terms
        return step.output

    def add(self, x: Value, y: Value, last_uses: tuple[bool, bool]) -> Value:
        for first, second, last_use in zip((x, y), (y, x), last_uses, strict=True):
            step = self._open_step(first, last_use and x is not y)
            if step and step.is_linear and step.residual is None and self._ready_before(second, step):
                break
        else:
            second = self.copy(y) if y.planar else y
            step = self._writers[self.copy(x)]
        step.residual = second
        self._read.add(second.base)
        return step.output

    def activate(self, x: Value, last_use: bool, kind: Activation, low: float = -inf, high: float = inf) -> Value:
        step = self._open_step(x, last_use)
        if step and kind == step.activation == Activation.CLAMP:
            low, high = min(max(step.low, low), high), min(max(step.high, low), high)
        elif not (step and step.is_linear):
            step = self._writers[self.copy(x)]
        step.activation, step.low, step.high = kind, low, high
        return step.output

    def max_pool(self, x: Value, sources: Tensor, last_use: bool) -> Value:
        step, out = self._open_step(x, last_use), Value(len(sources), x.channels)
        if not (step and step.operation == "dense_int8" and step.keeps_order):
            return self.step("max_pool", [x], out, sources)
        step.operation, step.output, step.positions = "pooled_int8", out, out.pixels
        step.lines, self._writers[out] = packing.array(sources.int()), self._writers.pop(x)
        return out

    def encode(self, x: Value, encoding: Encoding) -> Value:
        writer = self._writers.get(x)
        if writer is None or len(writer.encodings) == MAX_ENCODINGS:
            writer = self._writers[self.copy(x)]
        writer.encodings.append(encoding)
        return encoding.to

    def reshaped(self, x: Value, channels: int, last_use: bool) -> Value:
        """The same values, channel after channel, as so many channels."""
        if channels == x.channels:
            return x
        pixels = x.pixels * x.channels // channels
        if not x.planar and min(x.pixels, x.channels) > 1:
            x = self.result(x, planar=True, last_use=last_use)
        return Value(pixels, channels, planar=min(pixels, channels) > 1, view_of=x.base)

    def result(self, x: Value, planar: bool, last_use: bool) -> Value:
        """`x` in this order, in a buffer that a step writes."""
        planar = planar and min(x.pixels, x.channels) > 1
        if last_use and planar == x.planar and x in self._writers:
            return x
        if self._open_step(x, last_use):
            x.planar = planar
            return x
        return self.copy(x, planar=planar)

    def build(self, backend: str, inputs: list[Value], outputs: list[Value]) -> Program:
        """Outputs must be distinct results of steps. A result that is only encoded is never stored."""
        buffers = {value: number for number, value in enumerate([*inputs, *outputs])}
        used = [x for step in self.steps for x in (*step.reads, *(each.to for each in step.encodings))]
        numbers = {x: buffers.setdefault(x.base, len(buffers)) for x in used}
        return Program(backend, inputs, len(outputs), self.steps, numbers | buffers)

    def _ready_before(self, x: Value, step: Step) -> bool:
        writer = self._writers.get(x.base)
        return not x.planar and (writer is None or self.steps.index(writer) < self.steps.index(step))

    def _open_step(self, x: Value, last_use: bool) -> Step | None:
        """The step that writes `x`, if it may still be changed."""
        step = self._writers.get(x) if last_use and not x.planar and x not in self._read else None
        return step if step and not step.encodings else None


def _padded(vector: Tensor | None, default: float, channels: int) -> np.ndarray:
    return packing.array(packing.whole_blocks((torch.full((channels,), default) if vector is None else vector).float()))
