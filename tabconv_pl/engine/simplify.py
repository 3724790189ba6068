"""Rewrite a traced graph so that the many spellings of an operation become one: a module."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn import functional

from tabconv_pl.network.modules import is_plain

DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout)


class Add(nn.Module):
    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return x + y


def _max_pool(kernel_size: Any, stride: Any = None, padding: Any = 0, dilation: Any = 1, **options: Any) -> nn.Module:
    return nn.MaxPool2d(kernel_size, stride, padding, dilation, **options)


def _flatten(start_dim: int = 0, end_dim: int = -1) -> nn.Module:
    return nn.Flatten(start_dim, end_dim)


MODULE_FOR: dict[Any, Callable[..., nn.Module]] = {
    torch.relu: nn.ReLU, functional.relu: nn.ReLU, "relu": nn.ReLU, functional.relu6: nn.ReLU6,
    torch.flatten: _flatten, "flatten": _flatten, functional.max_pool2d: _max_pool,
    functional.avg_pool2d: nn.AvgPool2d, functional.adaptive_avg_pool2d: nn.AdaptiveAvgPool2d,
}  # fmt: skip


def simplify(network: fx.GraphModule) -> None:
    graph = network.graph
    for node in list(graph.nodes):
        if _does_nothing(network, node):
            node.replace_all_uses_with(node.all_input_nodes[0])
            graph.erase_node(node)
        elif node.op in ("call_function", "call_method") and (found := _as_module(node)):
            module, args = found
            name = f"_{node.name}"
            network.add_submodule(name, module.eval())
            node.op, node.target, node.args, node.kwargs = "call_module", name, args, {}
    for node in reversed(graph.nodes):
        if not node.users and (node.target in ("size", getattr) or _batch_size_of(node)) and node.op != "call_module":
            graph.erase_node(node)
    network.recompile()


def _does_nothing(network: nn.Module, node: fx.Node) -> bool:
    if node.op == "call_module":
        return is_plain(network.get_submodule(str(node.target)), nn.Identity, *DROPOUTS) and len(node.args) == 1
    return node.target is functional.dropout and node.kwargs.get("training") is False


def _as_module(node: fx.Node) -> tuple[nn.Module, tuple[Any, ...]] | None:
    if not node.args:
        return None
    x, *rest = node.args
    if node.target in (operator.add, torch.add, "add"):
        both_traced = len(rest) == 1 and isinstance(x, fx.Node) and isinstance(rest[0], fx.Node)
        return (Add(), node.args) if both_traced and not node.kwargs else None
    if (
        node.target in ("view", "reshape")
        and len(rest) == 2
        and rest[1] == -1
        and _comes_from(x, _batch_size_of(rest[0]))
    ):
        return nn.Flatten(), (x,)
    if node.target in MODULE_FOR and node.all_input_nodes == [x]:
        try:
            return MODULE_FOR[node.target](*rest, **node.kwargs), (x,)
        except TypeError:
            return None
    return None


def _batch_size_of(node: Any) -> Any:
    """x, if the node is `x.size(0)` or `x.shape[0]`."""
    if not isinstance(node, fx.Node) or node.args[1:] != (0,):
        return None
    x = node.args[0]
    if node.target is operator.getitem and isinstance(x, fx.Node) and x.target is getattr and x.args[1] == "shape":
        return x.args[0]
    return x if node.op == "call_method" and node.target == "size" else None


def _comes_from(x: Any, source: Any) -> bool:
    """Whether only layers, which keep the batch size, lie between the two."""
    while x is not source and isinstance(x, fx.Node) and x.op == "call_module" and x.args:
        x = x.args[0]
    return x is source
