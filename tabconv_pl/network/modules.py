"""Find and replace a network's parts."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from tabconv_pl.layers import ConvertedLayer, DenseLayer
from tabconv_pl.support.batches import tensors_in
from tabconv_pl.support.walks import buffers_of, modules_of, parameters_of

Hook = Callable[[str, Any], Any] | None

AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


def state_tensors(network: nn.Module) -> Iterator[Tensor]:
    return chain(parameters_of(network), buffers_of(network))


def converted_layers(network: nn.Module) -> dict[str, ConvertedLayer]:
    return {name: module for name, module in network.named_modules() if isinstance(module, ConvertedLayer)}


def stored_bytes(network: nn.Module) -> int:
    extra = sum(layer.extra_bytes for layer in converted_layers(network).values())
    return sum(tensor.nbytes for tensor in state_tensors(network)) + extra


def fingerprint(weights: Iterable[Tensor], *facts: object) -> str:
    """A short name for exactly these weights, and these facts."""
    digest = hashlib.sha256(repr(facts).encode())
    for tensor in weights:
        digest.update(tensor.detach().cpu().contiguous().numpy().data)
    return digest.hexdigest()[:12]


def device_of(network: nn.Module) -> torch.device:
    return next((tensor.device for tensor in state_tensors(network)), torch.device("cpu"))


def replace(network: nn.Module, name: str, new: nn.Module) -> None:
    """Put `new` in the place of a module, under every name that the module has."""
    old = network.get_submodule(name)
    if isinstance(old, DenseLayer) and isinstance(new, ConvertedLayer):
        pass_on_attributes(old, new)
    for parent in list(modules_of(network)):
        for key, child in parent._modules.items():
            if child is old:
                parent._modules[key] = new


def pass_on_attributes(old: nn.Module, new: nn.Module) -> None:
    """Other code may read `in_features`, or what the user has put on the layer. None of it enters the state dict."""
    for key, value in (vars(old) | old._buffers | old._parameters | old._modules).items():
        if not (key.startswith("_") or key in ("weight", "parametrizations") or value is old or hasattr(new, key)):
            vars(new)[key] = value


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def is_plain(module: nn.Module, *kinds: type[nn.Module]) -> bool:
    """Whether the module computes just what one of these torch classes does: no override and no hook."""
    if has_hooks(module) or "forward" in vars(module):
        return False
    return any(
        isinstance(module, kind)
        and all(getattr(type(module), name, None) is getattr(kind, name, None) for name in ("forward", "_conv_forward"))
        for kind in kinds
    )


@contextmanager
def hooked(network: nn.Module, names: Iterable[str], before: Hook = None, after: Hook = None) -> Iterator[None]:
    """For a while, `before` gets each module's name and input, and `after` its output. Either may replace it."""

    def enter(hook: Any, name: str, module: nn.Module, *arguments: Any) -> Any:
        new = hook(name, x := tensors_in(arguments)[0])
        return None if new is None else tree_map_only(Tensor, lambda y: new if y is x else y, arguments)

    with ExitStack() as hooks:
        for name in names:
            module = network.get_submodule(name)
            if before:
                hooks.enter_context(module.register_forward_pre_hook(partial(enter, before, name), with_kwargs=True))
            if after:
                hooks.enter_context(module.register_forward_hook(partial(lambda name, _, x, y: after(name, y), name)))
        yield


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Eval mode for a while; every module then gets its own mode back."""
    modes = {module: module.training for module in modules_of(network)}
    network.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def no_grad_or_autocast() -> Iterator[None]:
    """No gradients, and none of the caller's inference mode or autocast in the tensors that we make."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def under(module: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A submodule's part of a state dict."""
    return {name.removeprefix(f"{module}."): value for name, value in tensors.items() if name.startswith(f"{module}.")}
