"""Consecutive calls of a graph as one native program."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tabconv_pl.engine.lowering import UnsupportedError, lower
from tabconv_pl.engine.trace import Call, Node, Trace
from tabconv_pl.kernels.graph import Graph, Port, executable


class Segment:
    """Like a `Call`, it maps the tensors of its `operands` to those of its `results`."""

    def __init__(self, calls: list[Call], uses: Counter[Node], backend: str) -> None:
        """`uses` counts how often the whole graph reads each node."""
        made = [node for call in calls for node in call.results]
        inside = Counter(node for call in calls for node in call.operands)
        self.operands = [node for node in inside if node not in made]
        self.results = [node for node in made if uses[node] > inside[node]]
        graph, orders = graph_of(calls, self.operands, self.results), [x.channels_last for x in self.results]
        self._program = executable(graph, [_port(x) for x in self.operands], orders, backend)
        self.steps = self._program.steps
        # The shape of an image in memory, and the order to show it in.
        self._layouts = [_layout(node) for node in self.results]

    def __call__(self, *inputs: Tensor, seconds: np.ndarray | None = None) -> list[Tensor]:
        """Between calls the weights push Python out of the caches, and each line of it then costs microseconds."""
        arrays = [_array(x, node.channels_last) for x, node in zip(inputs, self.operands, strict=True)]
        images = len(arrays[0])
        outputs = [np.empty((images, *shape), np.float32).transpose(axes) for shape, axes in self._layouts]
        self._program.run(arrays + outputs, images, torch.get_num_threads(), seconds)
        return [torch.from_numpy(output) for output in outputs]


def graph_of(calls: list[Call], inputs: list[Node], outputs: list[Node], compact: bool = False) -> Any:
    graph, values = Graph(len(inputs)), {node: number for number, node in enumerate(inputs)}
    for call in calls:
        values.update(zip(call.results, lower(graph, call, values, compact), strict=False))
    return graph.ending_in([values[node] for node in outputs])


def lacks_in(trace: Trace) -> dict[str, str]:
    """For each call that the engine cannot run, what it lacks."""
    uses = trace.uses()
    return {call.name: lack for call in trace.calls if (lack := _lack_of(call, uses))}


def _lack_of(call: Call, uses: Counter[Node]) -> str | None:
    inputs = list(dict.fromkeys(call.operands))
    graph = Graph(len(inputs))
    try:
        values = lower(graph, call, {node: number for number, node in enumerate(inputs)})
        shapes = graph.ending_in(values).output_shapes([_port(x) for x in inputs])
    except UnsupportedError as lack:
        return str(lack)
    except ValueError:
        shapes = None
    if shapes is None or shapes != [list(node.shape[1:]) for node in call.results[: len(shapes)]]:
        return f"{call.operator} with these arguments"
    return f"the indices of {call.operator}" if any(uses[node] for node in call.results[len(values) :]) else None


def _port(node: Node) -> Port:
    return Port(node.shape[1:], node.channels_last)


def _layout(node: Node) -> tuple[tuple[int, ...], tuple[int, ...]]:
    axes = tuple(range(len(node.shape)))
    last = (*node.shape[2:], node.shape[1]), (0, axes[-1], *axes[1:-1])
    return last if node.channels_last else (node.shape[1:], axes)


def _array(x: Tensor, channels_last: bool) -> np.ndarray:
    array = (x.detach() if x.requires_grad else x).numpy()
    return np.ascontiguousarray(array.transpose(0, *range(2, array.ndim), 1) if channels_last else array)
