"""Check that a copy, or a changed network, still gives what the network gave."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from tabconv_pl.batches import Batch, run, tensors_within
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import bare_copy, evaluating
from tabconv_pl.network.wrappers import unwrapped

TOLERANCE = 1e-3  # of the largest output; rounding differences stay far below it


class _Case(NamedTuple):
    inputs: Any
    output: Any
    random_state: Tensor | None  # from before the call, if that drew random numbers


class Reference:
    """A network's outputs for the example, and for inputs that may well take other branches of its code."""

    def __init__(self, network: nn.Module, example: Any) -> None:
        self._cases = [_case(network, example)]
        alone = Batch(example, None).part(-1, None).inputs
        for inputs in (alone, tree_map_only(Tensor, lambda x: -3 * x if x.is_floating_point() else x, alone)):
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
    dtype = next((x.dtype for x in model.parameters() if x.is_floating_point()), torch.float32)
    example = tree_map_only(Tensor, lambda x: x.to(dtype) if x.is_floating_point() else x, example)
    with _undisturbed(model):
        try:
            reference = Reference(model, Batch(example, None).part(0, 2).inputs)
        except Exception:  # as it stands it does not run, as with mixed precisions; its float32 copy is tried next
            return
        if not reference.holds_for(copy):
            raise TabConvError(
                f"A copy of this {type(model).__name__} gives other outputs than the network itself. A hook, a global "
                "variable or its own __getstate__ ties its code to the original: keep such state on the modules."
            )


def _case(network: nn.Module, inputs: Any) -> _Case:
    state = torch.get_rng_state()
    output = run(network, inputs)
    return _Case(inputs, output, None if state.equal(torch.get_rng_state()) else state)


def _repeated(network: nn.Module, case: _Case) -> Any:
    if case.random_state is None:
        return run(network, case.inputs)
    with torch.random.fork_rng([]):
        torch.set_rng_state(case.random_state)
        return run(network, case.inputs)


@contextmanager
def _undisturbed(network: nn.Module) -> Iterator[None]:
    """Calls of the user's own network, in eval mode, that compile nothing and leave nothing behind on it."""
    with ExitStack() as stack:
        stack.enter_context(evaluating(network))
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for module in network.modules():
            for holder in (vars(module), *vars(module).values()):
                if isinstance(holder, dict | list):
                    stack.callback(_restore, holder, holder.copy())
        for buffer in network.buffers():
            stack.callback(_restore_values, buffer, buffer.clone())
        yield


def _restore(holder: Any, before: Any) -> None:
    now, then = (x.values() if isinstance(x, dict) else x for x in (holder, before))
    if len(now) != len(then) or not all(map(is_, now, then)):
        holder.clear()
        holder.update(before) if isinstance(holder, dict) else holder.extend(before)


def _restore_values(buffer: Tensor, before: Tensor) -> None:
    if buffer.layout == torch.strided and not buffer.equal(before):
        buffer.data = before
