"""Cut a graph into native segments and the nodes that stay in PyTorch."""

import operator
from itertools import groupby
from typing import Any

from torch import Tensor, fx, nn

from tabconv_pl.engine.lowering import UnsupportedError, lower
from tabconv_pl.engine.segment import Instruction, Segment, operand_for
from tabconv_pl.runtime.program import Builder


def partition(
    network: fx.GraphModule, values: dict[fx.Node, Any], backend: str
) -> tuple[list[Segment], dict[str, str]]:
    """Replace what the engine has by segments, given each node's value for an example. Also says why the rest stays."""
    nodes = [node for node in network.graph.nodes if node.op.startswith("call")]
    lacks: dict[fx.Node, str] = {}
    for node in nodes:
        if lack := _lack(network, node, values, lacks):
            lacks[node] = lack
    reasons = {_name(node): lack for node, lack in lacks.items()}
    runs = [list(run) for native, run in groupby(nodes, lambda node: node not in lacks) if native]
    segments = [_replace(network, run, f"_segment_{index}", values, backend) for index, run in enumerate(runs)]
    network.recompile()
    return segments, reasons


def _lack(network: nn.Module, node: fx.Node, values: dict[fx.Node, Any], lacks: dict[fx.Node, str]) -> str | None:
    if node.op != "call_module":
        return getattr(node.target, "__name__", str(node.target))
    module = network.get_submodule(str(node.target))
    operands: Any = node.args
    if node.kwargs or not operands or not all(isinstance(operand, fx.Node) for operand in operands):
        return f"{type(module).__name__} with these arguments"
    # The engine never writes to an operand, nor returns a view of one: right only if nothing else can see it.
    if getattr(module, "inplace", False) or isinstance(module, nn.Flatten):
        (x,) = operands
        if len(x.users) > 1 or (x in lacks and _may_be_seen(x, values)):
            return f"{type(module).__name__} that shares memory with another value"
    try:
        lower(Builder(), module, *(operand_for(values[operand]) for operand in operands))
    except UnsupportedError as lack:
        return str(lack)
    return None


def _may_be_seen(node: fx.Node, values: dict[fx.Node, Any]) -> bool:
    """Whether a PyTorch node returned its input, or a view of it."""
    tensors = (values[source] for source in (node, *node.all_input_nodes))
    storages = [x.untyped_storage().data_ptr() if isinstance(x, Tensor) else None for x in tensors]
    return storages[0] in storages[1:] or None in storages


def _replace(
    network: fx.GraphModule, run: list[fx.Node], name: str, values: dict[fx.Node, Any], backend: str
) -> Segment:
    inputs = list(dict.fromkeys(x for node in run for x in node.all_input_nodes if x not in run))
    numbers: dict[Any, int] = {node: number for number, node in enumerate([*inputs, *run])}
    instructions = [
        Instruction(_name(node), network.get_submodule(str(node.target)), tuple(numbers[x] for x in node.args))
        for node in run
    ]
    results = [node for node in run if any(user not in run for user in node.users)]
    formats = {numbers[node]: values[node].is_contiguous() for node in results}
    network.add_submodule(name, segment := Segment(instructions, formats, backend))
    graph = network.graph
    with graph.inserting_before(run[-1].next):
        call = graph.call_module(name, tuple(inputs))
        for index, node in enumerate(results):
            node.replace_all_uses_with(graph.call_function(operator.getitem, (call, index)))
    for node in reversed(run):
        graph.erase_node(node)
    return segment


def _name(node: fx.Node) -> str:
    return str(node.target).lstrip("_") if node.op == "call_module" else node.name
