"""`compile`, and the module that it returns."""

import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils._pytree import tree_map_only

from tabconv_pl.batches import arguments, run
from tabconv_pl.network.blueprint import blueprint_of
from tabconv_pl.network.fold import same_output
from tabconv_pl.network.graph import trace
from tabconv_pl.network.modules import device_of, plain_tensors, twin, unwrapped
from tabconv_pl.network.probe import probe
from tabconv_pl.runtime import backend_for

WHOLE_NETWORK = "the whole network"


@dataclass(frozen=True)
class StepTime:
    name: str
    operation: str
    seconds: float
    lookups: int  # for one image


class Engine(nn.Module):
    """A compiled table model, for inference. It takes any batch size and plans anew for each image size.

    Attributes:
        backend: The instruction set that it runs on.
        in_pytorch: What does not run in the engine: for each such node, what the engine lacks.
    """

    def __init__(self, network: nn.Module, backend: str, segments: list[Any], in_pytorch: dict[str, str]) -> None:
        super().__init__()
        self.network, self.backend, self.in_pytorch = network, backend, in_pytorch
        self.eval()
        # Between calls the tables push Python out of the caches, and each line of it then costs microseconds.
        self._segments, self._one_call = segments, _is_one_call(network, segments)

    def train(self, mode: bool = True) -> "Engine":
        return super().train(False)  # the plans are made for eval mode

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self._one_call and len(args) == 1 and not kwargs:
            return self._segments[0].forward(args[0])[0]
        with torch.no_grad():
            return self.network(*args, **kwargs)

    def profile(self, inputs: Any) -> list[StepTime]:
        """The time of each native step in one call. A step includes what is fused after it."""
        timings: list[Any] = []
        for segment in self._segments:
            segment.timings = timings
        try:
            run(self, inputs)
        finally:
            for segment in self._segments:
                segment.timings = None
        return [
            StepTime(step.name, step.operation.name.lower(), float(time), step.lookups)
            for plan, seconds in timings
            for step, time in zip(plan.steps, seconds, strict=True)
        ]


@plain_tensors()
def compile(tables: nn.Module, example_input: Any) -> Engine:
    """The whole table model as one native call, as far as the engine has its operations.

    What it lacks runs in PyTorch; a warning and `Engine.in_pytorch` name it. The engine shares the tensors
    of `tables`: compile again after changing them.
    """
    blueprint_of(tables)
    engine = compile_for(backend_for(device_of(unwrapped(tables))), tables, example_input)
    if engine.in_pytorch:
        warnings.warn(f"These parts run in PyTorch, not in the engine: {_listed(engine.in_pytorch)}.", stacklevel=3)
    return engine


def compile_for(backend: str, tables: nn.Module, example_input: Any) -> Engine:
    network = twin(unwrapped(tables)).eval()
    expected = probe(network, example_input).output
    if backend == "torch":
        engine = Engine(network, backend, [], {WHOLE_NETWORK: "the back end is torch"})
    elif traced := _traced(network, example_input, expected):
        from tabconv_pl.engine.partition import partition  # needs the native module

        engine = Engine(traced[0], backend, *partition(*traced, backend))
        run(engine, example_input)  # plans are made now, not in the first real call
    else:
        engine = Engine(network, backend, [], {WHOLE_NETWORK: "torch.fx cannot trace it"})
    return engine


def compile_layer(layer: nn.Module) -> Callable[[Tensor], Any]:
    """One layer as the engine would run it, or as PyTorch would where the engine lacks it."""
    backend = backend_for(device_of(layer))
    if backend == "torch" or getattr(layer, "groups", 1) > 1:
        return layer
    from tabconv_pl.engine.segment import Instruction, Segment  # needs the native module

    return Segment([Instruction("layer", layer, (0,))], {1: False}, backend)


def _traced(network: nn.Module, example: Any, expected: Any) -> tuple[fx.GraphModule, dict[fx.Node, Any]] | None:
    """The simplified graph and each node's value, if the graph gives the network's own output."""
    from tabconv_pl.engine.simplify import simplify

    graph = trace(network)
    if graph is None or graph.owning_module is None:
        return None
    try:
        traced = fx.GraphModule(graph.owning_module, graph)
        simplify(traced)
        args, kwargs = arguments(tree_map_only(Tensor, Tensor.clone, example))
        bound = inspect.signature(traced.forward).bind(*args, **kwargs)
        interpreter = fx.Interpreter(traced, garbage_collect_values=False)
        output = interpreter.run(*bound.args)
    except Exception:  # proxies can take a branch that real inputs do not
        return None
    return (traced, interpreter.env) if same_output(output, expected) else None


def _is_one_call(network: nn.Module, segments: list[Any]) -> bool:
    """Whether the whole network is one segment with one input and one output."""
    nodes = list(network.graph.nodes) if isinstance(network, fx.GraphModule) else []
    plain = [node.op for node in nodes] == ["placeholder", "call_module", "call_function", "output"]
    return plain and len(segments) == 1 and nodes[3].args == (nodes[2],)


def _listed(reasons: dict[str, str], most: int = 3) -> str:
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return "; ".join(
        f"{', '.join(group[:most])}{f' and {len(group) - most} more' * (len(group) > most)} ({reason})"
        for reason, group in names.items()
    )
