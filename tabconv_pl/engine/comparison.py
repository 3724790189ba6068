"""Compare what the engine makes of a trace with PyTorch, and name the calls in which they disagree.

Whole networks cannot be compared closely: a last bit changes a code now and then. So the trace is cut before each
converted layer, and both sides run each stretch, with all that is fused in it, on the same values.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from tabconv_pl.engine.segment import Segment
from tabconv_pl.engine.trace import Call, Node, Trace
from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.checks import TOLERANCE

ROUNDING = 1e-6  # of a value; float32 sums differ by about that, as their order does
NEGLIGIBLE = 1e-6  # curves such as tanh and GELU are no more exact than that, however small their results
SPREAD = 8  # times what such rounding does to a result in one try, it may do in another

Values = dict[Node, Tensor]


def disagreements(trace: Trace, lacks: dict[str, str], backend: str, samples: Sequence[list[Tensor]]) -> dict[str, str]:
    """In the form of the `lacks`, which are the calls that stay in PyTorch anyway. A sample has the trace's inputs."""
    found: dict[str, str] = {}
    uses, pending = trace.uses(), trace.uses()
    known = [dict(zip(trace.inputs, inputs, strict=True)) for inputs in samples]
    for calls in _stretches(trace.calls, lacks):
        for values in known:
            _run(calls, values)
        for call in () if calls[0].name in lacks else _wrong(calls, partial(_differing, uses, backend, known)):
            found[call.name] = f"the engine's {call.operator} gives other values than PyTorch's here"
        pending.subtract(node for call in calls for node in call.operands)
        known = [{node: x for node, x in values.items() if pending[node]} for values in known]
    return found


def _stretches(calls: list[Call], lacks: dict[str, str]) -> Iterator[list[Call]]:
    stretch: list[Call] = []
    for call in calls:
        is_apart = stretch and (call.name in lacks or stretch[0].name in lacks)
        if stretch and (is_apart or isinstance(call.target, ConvertedLayer) or _images(call) != _images(stretch[0])):
            yield stretch
            stretch = []
        stretch.append(call)
    yield from filter(None, [stretch])


def _images(call: Call) -> tuple[int, ...]:
    return call.results[0].shape[:1]


def _run(calls: list[Call], values: Values) -> Values:
    for call in calls:
        values.update(zip(call.results, call(*(values[x] for x in call.operands)), strict=True))
    return values


def _wrong(calls: list[Call], differing: Callable[[list[Call]], list[tuple[Node, Values]]]) -> list[Call]:
    """Those that are wrong alone; or all, if only their fusion is."""

    def is_wrong(calls: list[Call], results: list[tuple[Node, Values]]) -> bool:
        """A norm of equal values, or a quotient near zero, makes so much of any rounding that it shows nothing."""
        return any(_is_close(_with_rounding(calls, values)[x], values[x], 1 / SPREAD) for x, values in results)

    if not (results := differing(calls)):
        return []
    return [call for call in calls if is_wrong([call], differing([call]))] or calls * is_wrong(calls, results)


def _differing(uses: Counter[Node], backend: str, known: list[Values], calls: list[Call]) -> list[tuple[Node, Values]]:
    """The results that the engine gets otherwise, each with the values of its sample."""
    if len(calls) == 1 and isinstance(calls[0].target, ConvertedLayer):  # PyTorch would make the same native call
        return []
    segment = Segment(calls, uses, backend)
    return [
        (node, values)
        for values in known
        for node, ours in zip(segment.results, segment(*(values[x] for x in segment.operands)), strict=True)
        if not _is_close(ours, values[node])
    ]


def _with_rounding(calls: list[Call], values: Values) -> Values:
    """The results if the inputs of each call but a converted layer were a little off."""
    generator, values = torch.Generator().manual_seed(0), dict(values)
    for call in calls:
        operands = [values[node] for node in call.operands]
        if not isinstance(call.target, ConvertedLayer):
            noises = (ROUNDING * torch.randn(x.shape, generator=generator) for x in operands)
            operands = [x.clone().mul_(1 + noise) for x, noise in zip(operands, noises, strict=True)]
        values.update(zip(call.results, call(*operands), strict=True))
    return values


def _is_close(ours: Tensor, theirs: Tensor, share: float = 1) -> bool:
    """Within this share of the tolerance, where PyTorch gives numbers."""
    if not theirs.numel():
        return True
    error, size = (x.abs().masked_fill_(~theirs.isfinite(), 0).max() for x in (ours - theirs, theirs))
    return bool(error <= share * (TOLERANCE * size + NEGLIGIBLE))
