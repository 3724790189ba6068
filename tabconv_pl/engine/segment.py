"""A run of consecutive graph nodes that executes as one native call."""

import warnings
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tabconv_pl.engine.lowering import Operand, UnsupportedError, lower
from tabconv_pl.errors import TabConvError
from tabconv_pl.runtime.program import Builder, Step, Value

SIZES_KEPT = 16


@dataclass(frozen=True)
class Instruction:
    name: str
    module: nn.Module
    operands: tuple[int, ...]  # the segment's inputs are numbered first, then each instruction's result


@dataclass(frozen=True)
class Plan:
    """The program for one image size. It takes any number of images."""

    program: Any
    steps: list[Step]
    outputs: list[tuple[tuple[int, ...], tuple[int, ...]]]  # one image's shape in memory, and the order to show it in


def operand_for(x: Any) -> Operand:
    if not (isinstance(x, Tensor) and x.dtype == torch.float32 and x.is_cpu and x.ndim >= 2 and all(x.shape[1:])):
        raise UnsupportedError("an input that is no batch of float32 on the CPU")
    pixels = prod(x.shape[2:])
    return Operand(Value(pixels, x.shape[1], planar=pixels > 1 and x.is_contiguous()), tuple(x.shape[1:]))


class Segment(nn.Module):
    """`results` numbers the values to return, and says for each whether it is to be contiguous or channels-last."""

    def __init__(self, instructions: list[Instruction], results: dict[int, bool], backend: str) -> None:
        super().__init__()
        self.instructions, self.results, self.backend = instructions, results, backend
        self.plans: dict[Any, Plan | None] = {}
        self.timings: list[tuple[Plan, np.ndarray]] | None = None  # a list while the engine is being profiled

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        try:
            arrays = [x.numpy() for x in inputs]  # NumPy's attributes are far cheaper than a tensor's
        except (RuntimeError, TypeError):  # it needs gradients, or it is not for NumPy: on a GPU, or bfloat16
            if any(x.requires_grad for x in inputs):
                return self.forward(*(x.detach() for x in inputs))
            raise TabConvError("The engine takes float32 inputs on the CPU. Pass x.float().cpu().") from None
        images = len(arrays[0])
        key = tuple((x.shape[1:], x.flags.c_contiguous, len(x) == images, x.dtype) for x in arrays)
        if not all(x.flags.c_contiguous or _is_channels_last(x) for x in arrays):
            return self.forward(*(x.contiguous() for x in inputs))
        plan = self.plans[key] if key in self.plans else self._add_plan(key, inputs)
        if plan is None:
            return self._in_pytorch(list(inputs))
        outputs = [np.empty((images, *shape), np.float32).transpose(axes) for shape, axes in plan.outputs]
        seconds = None
        if self.timings is not None:
            self.timings.append((plan, seconds := np.zeros(len(plan.steps))))
        plan.program.run(arrays + outputs, images, torch.get_num_threads(), seconds)
        return [torch.from_numpy(output) for output in outputs]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"plans": {}}  # a copy builds its own native programs

    def _add_plan(self, key: Any, inputs: tuple[Tensor, ...]) -> Plan | None:
        try:
            plan = self._plan(inputs)
        except UnsupportedError as lack:
            first, last = self.instructions[0].name, self.instructions[-1].name
            warnings.warn(f"For this input, {first} to {last} run in PyTorch: the engine lacks {lack}.", stacklevel=2)
            plan = None
        self.plans = dict(list(self.plans.items())[1 - SIZES_KEPT :]) | {key: plan}  # other threads may be reading
        return plan

    def _plan(self, inputs: tuple[Tensor, ...]) -> Plan:
        if len({len(x) for x in inputs}) > 1:
            raise UnsupportedError("inputs with different batch sizes")
        builder, operands = Builder(), [operand_for(x) for x in inputs]
        given = [operand.value for operand in operands]
        uses = [number for instruction in self.instructions for number in instruction.operands] + list(self.results)
        for instruction in self.instructions:
            builder.name = instruction.name
            taken = (Operand(operands[n].value, operands[n].shape, uses.count(n) == 1) for n in instruction.operands)
            operands.append(lower(builder, instruction.module, *taken))
        values, outputs = [], []
        for number, contiguous in self.results.items():
            result = operands[number]
            values.append(builder.result(result.value, contiguous, last_use=uses.count(number) == 1))
            axes = tuple(range(len(result.shape) + 1))
            channels_last = ((*result.size, result.shape[0]), (0, axes[-1], *axes[1:-1]))
            outputs.append((result.shape, axes) if contiguous else channels_last)
        return Plan(builder.build(self.backend, given, values), builder.steps, outputs)

    @torch.no_grad()
    def _in_pytorch(self, values: list[Tensor]) -> list[Tensor]:
        for instruction in self.instructions:
            values.append(instruction.module(*(values[number] for number in instruction.operands)))
        return [values[number] for number in self.results]


def _is_channels_last(x: np.ndarray) -> bool:
    return x.transpose(0, *range(2, x.ndim), 1).flags.c_contiguous
