"""Consecutive calls of a graph as one native program."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from tabconv_pl.engine.graph import Call, Node
from tabconv_pl.engine.lowering import Operand, lower
from tabconv_pl.runtime.program import Builder


class Segment:
    """Like a `Call`, it maps the tensors of its `operands` to those of its `results`."""

    def __init__(self, calls: list[Call], uses: Counter[Node], backend: str) -> None:
        """`uses` counts how often the whole graph reads each node."""
        made = [node for call in calls for node in call.results]
        inside = Counter(node for call in calls for node in call.operands)
        self.operands = [node for node in inside if node not in made]
        self.results = [node for node in made if uses[node] > inside[node]]
        builder, known = Builder(), {node: Operand.given(node) for node in self.operands}
        inputs = [operand.value for operand in known.values()]
        for call in calls:
            operands = {node: known[node] for node in call.operands}
            shared = {x.value.base for x in operands.values() if not x.last_use}  # a rule may give its operand back
            for node, value in zip(call.results, lower(builder, call, operands), strict=False):
                known[node] = Operand(value, node.shape[1:], uses[node] == 1 and value.base not in shared)
        outputs = [builder.result(known[x].value, not x.channels_last, known[x].last_use) for x in self.results]
        self.steps, self._program = builder.steps, builder.build(backend, inputs, outputs)
        # The shape of an image in memory, and the order to show it in.
        self._layouts = [_layout(node) for node in self.results]

    def __call__(self, *inputs: Tensor, seconds: np.ndarray | None = None) -> list[Tensor]:
        """Between calls the weights push Python out of the caches, and each line of it then costs microseconds."""
        arrays = [_array(x, node.channels_last) for x, node in zip(inputs, self.operands, strict=True)]
        images = len(arrays[0])
        outputs = [np.empty((images, *shape), np.float32).transpose(axes) for shape, axes in self._layouts]
        self._program.run(arrays + outputs, images, torch.get_num_threads(), seconds)
        return [torch.from_numpy(output) for output in outputs]


def _layout(node: Node) -> tuple[tuple[int, ...], tuple[int, ...]]:
    axes = tuple(range(len(node.shape)))
    return (
        ((*node.shape[2:], node.shape[1]), (0, axes[-1], *axes[1:-1])) if node.channels_last else (node.shape[1:], axes)
    )


def _array(x: Tensor, channels_last: bool) -> np.ndarray:
    array = (x.detach() if x.requires_grad else x).numpy()
    return np.ascontiguousarray(array.transpose(0, *range(2, array.ndim), 1) if channels_last else array)
