"""Trace data flow with torch.fx, to find what follows each layer."""

import operator
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import fx, nn

from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.copies import copy_network
from tabconv_pl.network.modules import has_hooks, is_plain
from tabconv_pl.network.probe import BATCH_NORMS, DENSE_LAYERS, TRANSPOSED_LAYERS

ADDITIONS = (operator.add, torch.add, "add", "add_")
RELU_FUNCTIONS = (torch.relu, torch.relu_, nn.functional.relu, "relu", "relu_")


_one_at_a_time = threading.RLock()


class _Tracer(fx.Tracer):
    """While fx traces, every module of the process calls the tracer. Those of other threads are let through."""

    def __init__(self) -> None:
        super().__init__()
        self.thread = threading.get_ident()

    def call_module(self, m: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        ours = threading.get_ident() == self.thread
        return super().call_module(m, forward, args, kwargs) if ours else forward(*args, **kwargs)

    def getattr(self, attr: str, attr_val: Any, parameter_proxy_cache: dict[str, Any]) -> Any:
        ours = threading.get_ident() == self.thread
        return super().getattr(attr, attr_val, parameter_proxy_cache) if ours else attr_val

    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        """A hook is to see tensors and no proxies, and just those that it saw before."""
        layers = (*DENSE_LAYERS, *TRANSPOSED_LAYERS, *BATCH_NORMS, ConvertedLayer)
        return isinstance(module, layers) or has_hooks(module) or super().is_leaf_module(module, name)


def trace(network: nn.Module) -> fx.Graph | None:
    """The network's graph, or None if its control flow depends on its input."""
    scratch = copy_network(network)  # tracing leaves constants and proxies on the modules
    try:
        with _one_at_a_time, warnings.catch_warnings(action="ignore"):
            graph = _Tracer().trace(scratch)
    except Exception:  # the user's code runs on proxies, and can fail in any way
        return None
    graph.owning_module = scratch  # type: ignore[assignment]
    return graph


class Followers:
    """For each module, what alone reads its output. Of an untraceable network, the traceable parts are known."""

    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self._calls: dict[str, list[fx.Node]] = {}
        self._names: dict[fx.Node, str] = {}
        for prefix, node in _nodes(network, ""):
            if node.op == "call_module":
                self._names[node] = f"{prefix}{node.target}"
                self._calls.setdefault(self._names[node], []).append(node)

    def call_count(self, name: str) -> int:
        return len(self._calls.get(name, ()))

    def module_after(self, name: str) -> str | None:
        reader = self._sole_reader(name)
        return self._names.get(reader) if reader else None

    def relu_follows(self, name: str) -> bool:
        reader = self._sole_reader(name)
        if reader in self._names:
            return is_plain(self.network.get_submodule(self._names[reader]), nn.ReLU)
        return reader is not None and reader.op != "output" and reader.target in RELU_FUNCTIONS

    def _sole_reader(self, name: str) -> fx.Node | None:
        if self.call_count(name) != 1:
            return None
        node = self._calls[name][0]
        while len(node.users) == 1:
            node = next(iter(node.users))
            if node not in self._names or not is_plain(self.network.get_submodule(self._names[node]), nn.Identity):
                return node
        return None


def residual_blocks(network: nn.Module) -> list[str]:
    """The submodules whose own forward method adds two values."""
    blocks: dict[str, None] = {}
    for prefix, node in _nodes(network, ""):
        if node.target in ADDITIONS and node.op != "call_module" and len(node.all_input_nodes) == 2:
            inner = [path for path, _ in node.meta.get("nn_module_stack", {}).values()][-1:]
            blocks[(prefix + "".join(inner)).rstrip(".")] = None
    return [block for block in blocks if block]


def _nodes(module: nn.Module, prefix: str) -> Iterator[tuple[str, fx.Node]]:
    """The nodes of each largest traceable part, with the prefix of the names in that part."""
    if not module._modules:
        return
    if graph := trace(module):
        yield from ((prefix, node) for node in graph.nodes)
        for name in dict.fromkeys(node.target for node in graph.nodes if node.op == "call_module"):
            if has_hooks(part := module.get_submodule(name)):
                yield from _nodes(part, f"{prefix}{name}.")
    else:
        for name, child in module.named_children():
            yield from _nodes(child, f"{prefix}{name}.")
