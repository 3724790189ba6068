"""Copy a network and replace its parts."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import chain

import torch
from torch import Tensor, nn

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.layers import DenseLayer


def unwrapped(model: nn.Module) -> nn.Module:
    """The network inside DataParallel, DistributedDataParallel or torch.compile."""
    if not isinstance(model, nn.Module):
        raise TabConvError(f"Expected a torch.nn.Module, got {type(model).__name__}. Pass the network itself.")
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    if "_orig_mod" in model._modules:
        return unwrapped(model.get_submodule("_orig_mod"))
    return model


def working_copy(model: nn.Module) -> nn.Module:
    """A float32 copy in eval mode that we are free to change."""
    model = unwrapped(model)
    if isinstance(model, torch.jit.ScriptModule):
        raise TabConvError("The layers of a TorchScript module cannot be replaced. Pass the nn.Module it came from.")
    network = twin(nn.Sequential(model) if isinstance(model, DenseLayer) else model, share_tensors=False)
    return network.float().eval()


def twin(network: nn.Module, share_tensors: bool = True) -> nn.Module:
    """A copy with its own modules, and by default the same parameters and buffers."""
    memo = {id(tensor): tensor for tensor in state_tensors(network)} if share_tensors else {}
    for module in network.modules():  # deepcopy refuses results of autograd, such as weight_norm leaves behind
        results = (value for value in vars(module).values() if isinstance(value, Tensor) and not value.is_leaf)
        memo |= {id(value): value.detach().clone() for value in results}
    try:
        return deepcopy(network, memo)
    except (TypeError, RuntimeError) as error:
        raise TabConvError(
            f"The model cannot be copied ({first_line(error)}). Remove that attribute, or pass the inner network."
        ) from error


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
    for parent in list(network.modules()):
        for key, child in parent._modules.items():
            if child is old:
                parent._modules[key] = new


def is_plain(module: nn.Module, *kinds: type[nn.Module]) -> bool:
    """Whether the module computes just what one of these torch classes does: no override and no hook."""
    if module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module):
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
