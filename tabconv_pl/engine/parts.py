"""The largest submodules that can be captured, of a network that cannot."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from tabconv_pl.engine.capture import CaptureError, capture
from tabconv_pl.engine.trace import Arguments
from tabconv_pl.layers import ConvertedLayer, DenseLayer
from tabconv_pl.network.modules import has_hooks
from tabconv_pl.support.walks import modules_of


def capturable_parts(network: nn.Module, example: Arguments) -> Iterator[tuple[str, Arguments]]:
    """Their names, and the arguments of their first call."""
    calls: dict[str, Arguments] = {}

    def note(name: str, module: nn.Module, *given: Any) -> None:
        calls.setdefault(name, tree_map_only(Tensor, Tensor.clone, given))

    with ExitStack() as hooks:
        for name, module in network.named_modules():
            if name and _is_worth_it(module):
                hooks.enter_context(module.register_forward_pre_hook(partial(note, name), with_kwargs=True))
        args, kwargs = tree_map_only(Tensor, Tensor.clone, example)
        network(*args, **kwargs)
    taken: list[str] = []
    for name, given in calls.items():  # a module is called before those inside it
        if not name.startswith(tuple(taken)) and _stands_alone(network.get_submodule(name), given):
            taken.append(f"{name}.")
            yield name, given


def _is_worth_it(module: nn.Module) -> bool:
    layers = sum(isinstance(inner, ConvertedLayer | DenseLayer) for inner in modules_of(module))
    return layers > 1 and not has_hooks(module)


def _stands_alone(module: nn.Module, given: Arguments) -> bool:
    try:
        return not capture(module, *given).has_side_effects
    except CaptureError:
        return False
