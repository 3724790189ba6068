"""One call of a network as a list of operations on tensors."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from tabconv_pl.layers import ConvertedLayer

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Node:
    """A tensor that depends on the input."""

    shape: tuple[int, ...]
    is_float32: bool  # and on the CPU
    channels_last: bool

    @classmethod
    def of(cls, x: Tensor) -> "Node":
        dense = x.layout == torch.strided and x.ndim > 2
        channels_last = dense and not x.is_contiguous() and x.movedim(1, -1).is_contiguous()
        return cls(tuple(x.shape), x.dtype == torch.float32 and x.is_cpu and x.layout == torch.strided, channels_last)


@dataclass(frozen=True, eq=False)
class Call:
    """An ATen operator, or a module that is not looked into. Tensors among its arguments are constants."""

    name: str
    target: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[Node]

    @property
    def operands(self) -> list[Node]:
        return nodes_in((self.args, self.kwargs))

    @property
    def operator(self) -> str:
        """The same for an operator's in-place form."""
        if isinstance(self.target, nn.Module):
            return (ConvertedLayer if isinstance(self.target, ConvertedLayer) else type(self.target)).__name__
        return self.target.overloadpacket.__name__.removesuffix("_")

    def __call__(self, *operands: Tensor) -> list[Tensor]:
        """In PyTorch. An operator that works in place gets a copy."""
        values = dict(zip(self.operands, operands, strict=True))
        if not isinstance(self.target, nn.Module):
            values |= {x: values[x].clone() for x in nodes_in(written_by(self.target, self.args, self.kwargs))}
        args, kwargs = filled((self.args, self.kwargs), values)
        return [x for x in tree_leaves(self.target(*args, **kwargs)) if isinstance(x, Tensor)]


@dataclass(frozen=True)
class Trace:
    inputs: list[Node]
    calls: list[Call]
    output: tuple[list[Any], Any]  # flattened: the leaves, and how they nest
    reads_batch_size: bool  # the network's code may have looked at it
    has_side_effects: bool  # the call changed an input, or left a tensor on a module

    def uses(self) -> Counter[Node]:
        """How often each node is read."""
        return Counter([*nodes_in(self.output[0]), *(node for call in self.calls for node in call.operands)])


def nodes_in(value: Any) -> list[Node]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Node)]


def filled(value: Any, values: Mapping[Node, Any]) -> Any:
    return tree_map_only(Node, values.__getitem__, value)


def written_by(operator: Any, args: Any, kwargs: Any) -> list[Any]:
    """The arguments that an operator changes."""
    parameters = operator._schema.arguments
    given = dict(zip((parameter.name for parameter in parameters), args, strict=False)) | kwargs
    return tree_leaves([given.get(x.name) for x in parameters if x.alias_info and x.alias_info.is_write])
