"""Copy a network and replace its parts."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import chain

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.layers import ConvertedLayer, DenseLayer
from tabconv_pl.network.hooks import has_hooks, observers, retie
from tabconv_pl.network.wrappers import simplify, take_over_hooks, unwrap_parts, unwrapped

BOOKKEEPING = frozenset(vars(nn.Module()))


def working_copy(model: nn.Module) -> nn.Module:
    """A float32 copy in eval mode, without wrappers and pruning masks, that we are free to change."""
    if isinstance(unwrapped(model), torch.jit.ScriptModule):
        raise TabConvError("The layers of a TorchScript module cannot be replaced. Pass the nn.Module it came from.")
    network = bare_copy(model, share_tensors=False)
    simplify(network)
    return (nn.Sequential(network) if isinstance(network, DenseLayer) else network).float().eval()


def bare_copy(model: nn.Module, share_tensors: bool = True) -> nn.Module:
    """A twin without DataParallel, torch.compile and their like, at any depth."""
    network = twin(unwrapped(model), share_tensors)
    take_over_hooks(network, model)
    unwrap_parts(network)
    return network


def twin(network: nn.Module, share_tensors: bool = True) -> nn.Module:
    """A copy with its own modules, and by default the same parameters and buffers."""
    memo = observers(network) | ({id(tensor): tensor for tensor in state_tensors(network)} if share_tensors else {})
    for module in network.modules():  # deepcopy refuses results of autograd, such as hooks leave behind
        kept = [value for key, value in vars(module).items() if key not in BOOKKEEPING]
        memo |= {id(x): x.detach().clone() for x in tree_leaves(kept) if isinstance(x, Tensor) and not x.is_leaf}
    try:
        copy = deepcopy(network, memo)
    except (TypeError, RuntimeError) as error:
        raise TabConvError(
            f"The model cannot be copied ({first_line(error)}). Remove that attribute, or pass the inner network."
        ) from error
    retie(copy, memo)
    return copy


def state_tensors(network: nn.Module) -> Iterator[Tensor]:
    return chain(network.parameters(), network.buffers())


def fingerprint(network: nn.Module, *facts: object) -> str:
    """A short name for exactly these weights, and these facts."""
    digest = hashlib.sha256(repr(facts).encode())
    for tensor in state_tensors(network):
        digest.update(tensor.detach().cpu().contiguous().numpy().data)
    return digest.hexdigest()[:12]


def device_of(network: nn.Module) -> torch.device:
    return next((tensor.device for tensor in state_tensors(network)), torch.device("cpu"))


def replace(network: nn.Module, name: str, new: nn.Module) -> None:
    """Put `new` in the place of a module, under every name that the module has."""
    old = network.get_submodule(name)
    if isinstance(old, DenseLayer) and isinstance(new, ConvertedLayer):
        _pass_on_attributes(old, new)
    for parent in list(network.modules()):
        for key, child in parent._modules.items():
            if child is old:
                parent._modules[key] = new


def _pass_on_attributes(old: nn.Module, new: nn.Module) -> None:
    """Other code may read `in_features`, or what the user has put on the layer. None of it enters the state dict."""
    for key, value in (vars(old) | old._buffers | old._parameters | old._modules).items():
        if not (key.startswith("_") or key in ("weight", "parametrizations") or value is old or hasattr(new, key)):
            vars(new)[key] = value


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
def evaluating(network: nn.Module) -> Iterator[None]:
    """Eval mode for a while; every module then gets its own mode back."""
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def plain_tensors() -> Iterator[None]:
    """No gradients, and none of the caller's inference mode or autocast in the tensors that we make."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield
