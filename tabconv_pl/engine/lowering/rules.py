"""What a rule is given, and how one is found."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

from tabconv_pl.engine.graph import Call, Node, filled, nodes_in
from tabconv_pl.runtime.program import Builder
from tabconv_pl.runtime.steps import Value


class UnsupportedError(Exception):
    """The message says what the engine lacks."""


@dataclass(frozen=True)
class Operand:
    value: Value
    shape: tuple[int, ...]  # of one image: channels, then the spatial size
    last_use: bool = False

    @classmethod
    def given(cls, node: Node) -> "Operand":
        """A tensor that comes from outside the program."""
        channels, pixels = _channels_and_pixels(node)
        return cls(Value(pixels, channels, planar=min(pixels, channels) > 1 and not node.channels_last), node.shape[1:])

    @property
    def size(self) -> tuple[int, ...]:
        return self.shape[1:]

    def axis(self, dim: int) -> int:
        return dim % (len(self.shape) + 1)


class Site(NamedTuple):
    """A rule's first argument. The others are the operator's own."""

    builder: Builder
    call: Call

    def shape(self, index: int = 0) -> tuple[int, ...]:
        """Of one image of a result."""
        return self.call.results[index].shape[1:]


class _Rule(NamedTuple):
    function: Callable[..., Value | list[Value]]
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


def lower(builder: Builder, call: Call, operands: Mapping[Node, Operand]) -> list[Value]:
    """The values of the call's first results."""
    if call.operator not in _rules:
        raise UnsupportedError(call.operator)
    function, count, _ = _rules[call.operator]
    odd_arguments = UnsupportedError(f"{call.operator} with these arguments")
    if not operands or nodes_in((call.args[count:], call.kwargs)) or (count == 1 and not nodes_in(call.args[:1])):
        raise odd_arguments
    try:
        bound = inspect.signature(function).bind(Site(builder, call), *filled(call.args, operands), **call.kwargs)
    except TypeError:
        raise odd_arguments from None
    require(len({node.shape[:1] for node in (*call.operands, *call.results)}) == 1, f"{call.operator} across images")
    wanted, builder.name = _channels_and_pixels(call.results[0]), call.name
    values = function(*bound.args, **bound.kwargs)
    values = values if isinstance(values, list) else [values]
    if (values[0].channels, values[0].pixels) != wanted:
        raise odd_arguments
    return values


def require(condition: object, lack: str) -> None:
    if not condition:
        raise UnsupportedError(lack)


def _channels_and_pixels(node: Node) -> tuple[int, int]:
    require(node.is_float32 and len(node.shape) > 1 and all(node.shape[1:]), "a tensor that is no batch of float32")
    return node.shape[1], prod(node.shape[2:])
