"""Find the chains of views and permutes that only reorder channels, however they are written."""

from contextlib import suppress
from math import prod

import torch
from torch import Tensor

from tabconv_pl.engine.trace import Call, Node

PERMUTES = {"permute", "transpose", "movedim", "swapaxes"}
MOVES = PERMUTES | {"view", "reshape", "flatten", "unflatten", "contiguous", "clone", "select", "slice"}


def with_shuffles(calls: list[Call]) -> list[Call]:
    """The last call of each such chain then does it all, in one step and at any image size.

    Some networks shuffle by way of the batch axis, which the engine could not follow call by call.
    """
    movers: dict[Node, Call] = {}
    result = []
    for call in calls:
        if call.operator in MOVES and len(call.operands) == len(call.results) == 1:
            movers[call.results[0]] = call = _as_shuffle(call, movers) or call
        result.append(call)
    return result


def _as_shuffle(last: Call, movers: dict[Node, Call]) -> Call | None:
    chain, (end,) = [last], last.results
    while len(end.shape) > 1 and chain[0].operator in MOVES:
        (start,) = chain[0].operands
        is_alike = len(start.shape) > 1 and (start.shape[0], *start.shape[2:]) == (end.shape[0], *end.shape[2:])
        if is_alike and any(call.operator in PERMUTES for call in chain):
            channels = _channels_picked(start, chain)
            picking = Call(last.name, torch.ops.aten.index_select.default, (start, 1, channels), {}, last.results)
            return None if channels is None else picking
        if start not in movers:
            break
        chain.insert(0, movers[start])
    return None


def _channels_picked(start: Node, chain: list[Call]) -> Tensor | None:
    """The chain is run on the values' own numbers."""
    moved = numbers = torch.arange(prod(start.shape)).view(start.shape)
    with suppress(RuntimeError, IndexError):  # a view that needs another memory layout, or a chain across images
        for call in chain:
            (moved,) = call(moved)
        channels = moved[0].reshape(moved.shape[1], -1)[:, 0] // prod(start.shape[2:])
        if numbers[:, channels].equal(moved):
            return channels
    return None
