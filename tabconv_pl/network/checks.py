"""Check that a copy, or a changed network, still gives what the network gave, and so find what must not change."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from enum import StrEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.copies import bare_copy, copy_network
from tabconv_pl.network.graph import Followers
from tabconv_pl.network.modules import evaluating, is_plain, replace
from tabconv_pl.network.probe import DENSE_LAYERS, Probe
from tabconv_pl.network.randomness import RandomState, why_it_varies
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.support.batches import Batch, run, tensors_within, times
from tabconv_pl.support.hooks import restore
from tabconv_pl.support.machine import full_precision
from tabconv_pl.support.walks import buffers_of, modules_of, parameters_of

TOLERANCE = 1e-3  # of the largest output; rounding differences stay far below it


class Obstacle(StrEnum):
    """Why no converted layer can stand in for a layer. The words are the report's."""

    SHARED_WEIGHTS = "its weights are read elsewhere"
    SHARED_ATTRIBUTES = "its attributes are read elsewhere"
    NEVER_RUNS = "never runs in eval mode"
    CALLED_AGAIN = "called more than once"
    TRANSPOSED = "transposed convolution"
    OWN_FORWARD = "has its own forward or hooks"


class _Case(NamedTuple):
    inputs: Any
    output: Any
    random_state: RandomState | None  # from before the call, if that drew random numbers


class Reference:
    """A network's outputs for the example, and for inputs that may well take other branches of its code."""

    def __init__(self, network: nn.Module, example: Any) -> None:
        self._cases = [_case(network, example)]
        alone = Batch(example, None).part(-1, None).inputs
        for inputs in (alone, times(-3, alone)):
            with suppress(Exception):  # it need not take them
                self._cases.append(_case(network, inputs))

    def holds_for(self, network: nn.Module) -> bool:
        try:
            return all(same_output(_repeated(network, case), case.output) for case in self._cases)
        except Exception:  # the user's code can miss what was changed in any way
            return False


def same_output(actual: Any, expected: Any) -> bool:
    ours, theirs = ([x.detach().float() for x in tensors_within(output)] for output in (actual, expected))
    return [x.shape for x in ours] == [y.shape for y in theirs] and all(
        torch.allclose(x, y, rtol=0, atol=TOLERANCE * float(y.nan_to_num(0, 0, 0).abs().max()), equal_nan=True)
        for x, y in zip(ours, theirs, strict=True)
        if y.numel()
    )


def require_faithful_copy(model: nn.Module, example: Any) -> None:
    """Conversion works on a copy, and code can be tied to the original in ways that no copy follows."""
    model = unwrapped(model)
    copy = bare_copy(model, share_tensors=False).eval()
    dtype = next((x.dtype for x in parameters_of(model) if x.is_floating_point()), torch.float32)
    example = tree_map_only(Tensor, lambda x: x.to(dtype) if x.is_floating_point() else x, example)
    with _undisturbed(model):
        try:
            reference = Reference(model, Batch(example, None).part(0, 2).inputs)
        except Exception:  # as it stands it does not run, as with mixed precisions; its float32 copy is tried next
            return
        if not reference.holds_for(copy):
            if cause := variation_of(model, example):
                raise TabConvError(f"The network cannot be converted, since {cause}")
            raise TabConvError(
                f"A copy of this {type(model).__name__} gives other outputs than the network itself. A hook, a global "
                "variable or its own __getstate__ ties its code to the original: keep such state on the modules."
            )


def variation_of(network: nn.Module, example: Any) -> str | None:
    """Why two calls on the same inputs disagree, if they do."""
    if same_output(run(network, example), run(network, example)):
        return None
    return f"its output differs from call to call: {why_it_varies(network, example)}"


def obstacles_in(network: nn.Module, found: Probe, example: Any) -> dict[str, Obstacle]:
    followers = Followers(network)
    obstacles = {name: why for name in found.layers if (why := _obstacle(network, name, found, followers))}
    others = [name for name in found.layers if name not in obstacles]
    looked_into = _irreplaceable(network, others, Reference(network, example))
    return obstacles | dict.fromkeys(looked_into, Obstacle.SHARED_ATTRIBUTES)


def _obstacle(network: nn.Module, name: str, found: Probe, followers: Followers) -> Obstacle | None:
    layer, usage = network.get_submodule(name), found.usage[name]
    parent = network.get_submodule(name.rpartition(".")[0])
    # Transformer layers read their children's weights on a fast path that a probe does not take.
    if usage.read_from_outside or isinstance(parent, nn.TransformerEncoderLayer):
        return Obstacle.SHARED_WEIGHTS
    if usage.calls == 0:
        return Obstacle.NEVER_RUNS
    if usage.calls > 1 or followers.call_count(name) > 1:
        return Obstacle.CALLED_AGAIN
    if not isinstance(layer, DENSE_LAYERS):
        return Obstacle.TRANSPOSED
    return None if is_plain(layer, *DENSE_LAYERS) else Obstacle.OWN_FORWARD


class _Opaque(nn.Module):
    """Like a table layer, it gives a layer's output and has neither its class nor its attributes."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self._call = layer.forward

    def forward(self, x: Tensor) -> Tensor:
        return self._call(x)


def _irreplaceable(network: nn.Module, names: list[str], reference: Reference) -> list[str]:
    """The layers that the network's own code looks into, as with `conv.stride` or `isinstance`."""
    trial = copy_network(network)
    for name in names:
        replace(trial, name, _Opaque(trial.get_submodule(name)))
    if not names or reference.holds_for(trial):
        return []
    if len(names) == 1:
        return names
    halves = names[: len(names) // 2], names[len(names) // 2 :]
    return [name for half in halves for name in _irreplaceable(network, half, reference)]


def _case(network: nn.Module, inputs: Any) -> _Case:
    state = RandomState()
    with full_precision():
        output = run(network, inputs)
    return _Case(inputs, output, state if state.drawn_since() else None)


def _repeated(network: nn.Module, case: _Case) -> Any:
    with full_precision(), case.random_state.again() if case.random_state else nullcontext():
        return run(network, case.inputs)


@contextmanager
def _undisturbed(network: nn.Module) -> Iterator[None]:
    """Calls of the user's own network, in eval mode, that compile nothing and leave nothing behind on it."""
    with ExitStack() as stack:
        stack.enter_context(evaluating(network))
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for module in modules_of(network):
            for holder in (vars(module), *vars(module).values()):
                if isinstance(holder, dict | list):
                    stack.callback(restore, holder, holder.copy())
        for buffer in buffers_of(network):
            stack.callback(_restore_values, buffer, buffer.clone())
        yield


def _restore_values(buffer: Tensor, before: Tensor) -> None:
    if buffer.layout == torch.strided and not buffer.equal(before):
        buffer.data = before
