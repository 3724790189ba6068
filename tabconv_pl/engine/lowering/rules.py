"""What a rule is given, and how one is found."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from tabconv_pl.engine.trace import Call, Node, filled, nodes_in
from tabconv_pl.kernels.graph import MAX_RANK, Graph

NO_BATCH = "a tensor that is no batch of float32"


class UnsupportedError(Exception):
    """The message says what the engine lacks."""


@dataclass(frozen=True)
class Operand:
    value: int  # its number in the graph
    shape: tuple[int, ...]  # of one image: channels, then the spatial size

    @property
    def size(self) -> tuple[int, ...]:
        return self.shape[1:]

    def axis(self, dim: int) -> int:
        return dim % (len(self.shape) + 1)


class Site(NamedTuple):
    """A rule's first argument. The others are the operator's own."""

    graph: Graph
    call: Call
    compact: bool  # the graph is for a file

    def shape(self, index: int = 0) -> tuple[int, ...]:
        """Of one image of a result."""
        return self.call.results[index].shape[1:]


class _Rule(NamedTuple):
    function: Callable[..., int | list[int]]
    operands: int  # so many of the first arguments may depend on the input
    any_batch: bool  # its arguments mean the same at another batch size


_rules: dict[str, _Rule] = {}


def rule(*operators: str, operands: int = 1, any_batch: bool = True) -> Callable[[Callable[..., Any]], Any]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        _rules.update(dict.fromkeys(operators, _Rule(function, operands, any_batch)))
        return function

    return register


def holds_for_any_batch(call: Call) -> bool:
    return _rules[call.operator].any_batch


def lower(graph: Graph, call: Call, values: Mapping[Node, int], compact: bool = False) -> list[int]:
    """The values of the call's first results."""
    operands, site = {x: Operand(values[x], x.shape[1:]) for x in call.operands}, Site(graph, call, compact)
    require(all(map(_is_batch, operands)), NO_BATCH)
    if call.operator not in _rules:
        raise UnsupportedError(call.operator)
    function, count, _ = _rules[call.operator]
    odd_arguments = UnsupportedError(f"{call.operator} with these arguments")
    if not operands or nodes_in((call.args[count:], call.kwargs)) or (count == 1 and not nodes_in(call.args[:1])):
        raise odd_arguments
    try:
        bound = inspect.signature(function).bind(site, *filled(call.args, operands), **call.kwargs)
    except TypeError:
        raise odd_arguments from None
    require(len({node.shape[:1] for node in (*call.operands, *call.results)}) == 1, f"{call.operator} across images")
    require(_is_batch(call.results[0]), NO_BATCH)
    graph.name = call.name
    results = function(*bound.args, **bound.kwargs)
    return results if isinstance(results, list) else [results]


def require(condition: object, lack: str) -> None:
    if not condition:
        raise UnsupportedError(lack)


def _is_batch(node: Node) -> bool:
    return node.is_float32 and 0 < len(node.shape) - 1 <= MAX_RANK and all(node.shape[1:])
