"""Collect one layer's activations over all calibration images, layer after layer.

Ask for layers in the order they run. A layer may be replaced after its inputs have been read. A spool has one tensor
for each batch, or None where the batch did not reach the layer. `room` is the most bytes that are held at once.
"""

import inspect
from contextlib import suppress
from typing import Any

from torch import Tensor, fx, nn

from tabconv_pl.calibration.spool import Spool
from tabconv_pl.network.checks import same_output
from tabconv_pl.network.graph import trace
from tabconv_pl.network.probe import probe
from tabconv_pl.support.batches import arguments, run, tensors_in
from tabconv_pl.support.hooks import unobserved


def graph_of(network: nn.Module, example: Any) -> fx.Graph | None:
    """None unless the network can be traced, and the trace gives its real output."""
    graph, images = trace(network), Spool(True, [example])
    return graph if graph and ResumedActivations(network, graph, images).reproduces(run(network, example), []) else None


def activations_of(network: nn.Module, graph: fx.Graph | None, images: Spool, layers: list[str]) -> "Activations":
    """Collected in the fastest way that gives this network's real output."""
    first = Spool(True, [images[0]])
    batch_count = images.bytes / first.bytes
    if graph:
        trial = ResumedActivations(network, graph, first)
        if trial.reproduces(run(network, images[0]), layers):
            return ResumedActivations(network, graph, images, trial.room * batch_count)
    usage = probe(network, images[0]).usage
    largest = max((4 * usage[name].input_values for name in layers if name in usage), default=0)
    return RestartedActivations(network, images, largest * batch_count)


class ResumedActivations:
    """Keeps every batch paused at one node of the graph, so each layer runs once for each image."""

    def __init__(self, network: nn.Module, graph: fx.Graph, images: Spool, room: float = 0) -> None:
        self.images, self.room = images, room
        self.nodes: list[fx.Node] = list(graph.nodes)
        self.index = {node: index for index, node in enumerate(self.nodes)}
        self.calls = {node.target: node for node in self.nodes if node.op == "call_module"}
        self.interpreter = _LiveInterpreter(network, graph)
        self.position = 0
        self.alive: dict[fx.Node, Spool] = {}

    def inputs(self, layer: str) -> Spool:
        node = self.calls[layer]
        return self._advance(self.index[node], node.all_input_nodes[0])

    def outputs(self, layer: str) -> Spool:
        node = self.calls[layer]
        return self._advance(self.index[node] + 1, node)

    def reproduces(self, output: Any, layers: list[str]) -> bool:
        """Whether pausing before these layers still ends in this output; proxies can take another branch."""
        with suppress(Exception):
            for layer in layers:
                self.inputs(layer)
            return same_output(self._advance(len(self.nodes), self.nodes[-1])[0], output)
        return False

    def _advance(self, stop: int, wanted: fx.Node) -> Spool:
        steps = self.nodes[self.position : stop]
        read = {source for node in steps for source in node.all_input_nodes if source in self.alive}
        needed = [n for n in self.nodes[:stop] if n is wanted or any(self.index[user] >= stop for user in n.users)]
        # A value that was read is stored again, because the reader may have changed it in place.
        fresh = {node: Spool(self.images.in_memory) for node in needed if node in read or node not in self.alive}
        for batch in range(len(self.images)):
            values = self.interpreter.env = {node: self.alive[node][batch] for node in read}
            if self.position == 0:
                self.interpreter.feed(self.images[batch])
            with unobserved(self.interpreter.network):
                for node in steps:
                    values[node] = self.interpreter.run_node(node)
            for node, spool in fresh.items():
                spool.append(values[node])
        self.interpreter.env = {}
        self.room = max(self.room, sum(spool.bytes for spool in (*self.alive.values(), *fresh.values())))
        self.alive = {node: fresh[node] if node in fresh else self.alive[node] for node in needed}
        self.position = stop
        return self.alive[wanted]


class _LiveInterpreter(fx.Interpreter):
    """Calls the modules that the network has now, not those that it had when it was traced."""

    def __init__(self, network: nn.Module, graph: fx.Graph) -> None:
        super().__init__(graph.owning_module, garbage_collect_values=False, graph=graph)  # type: ignore[arg-type]
        self.network = network

    def feed(self, inputs: Any) -> None:
        args, kwargs = arguments(inputs)
        self.bound = inspect.signature(self.network.forward).bind(*args, **kwargs)
        self.bound.apply_defaults()

    def placeholder(self, target: Any, args: Any, kwargs: Any) -> Any:
        return self.bound.arguments[target.lstrip("*")]

    def call_module(self, target: Any, args: Any, kwargs: Any) -> Any:
        return self.network.get_submodule(target)(*args, **kwargs)


class _Reached(BaseException):
    """Ends a forward pass early. It is no Exception, so that the network's own code does not catch it."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor


class RestartedActivations:
    """Runs the network from its input up to the layer: slower, but it needs no graph."""

    def __init__(self, network: nn.Module, images: Spool, room: float) -> None:
        self.network, self.images, self.room = network, images, room

    def inputs(self, layer: str) -> Spool:
        with self.network.get_submodule(layer).register_forward_pre_hook(self._stop, with_kwargs=True):
            return Spool(self.images.in_memory, map(self._run, self.images))

    def outputs(self, layer: str) -> Spool:
        with self.network.get_submodule(layer).register_forward_hook(lambda _, args, output: self._stop(output)):
            return Spool(self.images.in_memory, map(self._run, self.images))

    @staticmethod
    def _stop(*values: Any) -> None:
        raise _Reached(tensors_in(values)[0])

    def _run(self, inputs: Any) -> Tensor | None:
        try:
            run(self.network, inputs)
        except _Reached as reached:
            return reached.tensor
        return None


Activations = ResumedActivations | RestartedActivations
