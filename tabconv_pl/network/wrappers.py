"""What training leaves around a network's parts: DDP, Fabric, torch.compile, checkpointing, averaging, pruning."""

from torch import nn
from torch.nn.utils import prune
from torch.optim.swa_utils import AveragedModel

from tabconv_pl.errors import TabConvError
from tabconv_pl.support.walks import modules_of

PRIVATE_KEYS = ("_orig_mod", "_checkpoint_wrapped_module", "_original_module")  # only a wrapper has such a child
WRAPPER_KEYS = ("module", *PRIVATE_KEYS)
WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel, AveragedModel)


def wrappers_around(model: nn.Module) -> list[nn.Module]:
    """From the model itself inward. The last is the bare network."""
    if not isinstance(model, nn.Module):
        raise TabConvError(f"Expected a torch.nn.Module, got {type(model).__name__}. Pass the network itself.")
    key = _key_inside(model)
    return [model, *wrappers_around(model.get_submodule(key))] if key else [model]


def unwrapped(model: nn.Module) -> nn.Module:
    return wrappers_around(model)[-1]


def unwrap_parts(network: nn.Module) -> None:
    """In place, at any depth."""
    for name, child in list(network._modules.items()):
        if child is not None:
            network._modules[name] = bare = unwrapped(child)
            take_over_hooks(bare, child)
            for key in filter(None, map(_key_inside, wrappers_around(child))):
                if not hasattr(bare, key):  # the network's code may still say `self.part.module`
                    vars(bare)[key] = bare
            unwrap_parts(bare)


def take_over_hooks(bare: nn.Module, model: nn.Module) -> None:
    """Give `bare` the forward hooks of the wrappers around `model`, in the order that they ran."""
    for wrapper in reversed(wrappers_around(model)[:-1]):
        for key, hook in reversed(wrapper._forward_pre_hooks.items()):
            bare.register_forward_pre_hook(
                hook, prepend=True, with_kwargs=key in wrapper._forward_pre_hooks_with_kwargs
            )
        for key, hook in wrapper._forward_hooks.items():
            bare.register_forward_hook(hook, with_kwargs=key in wrapper._forward_hooks_with_kwargs)


def simplify(network: nn.Module) -> None:
    """In place: no part is wrapped any more, and what was pruned is zero for good."""
    unwrap_parts(network)
    for module in modules_of(network):
        for hook in list(module._forward_pre_hooks.values()):
            if isinstance(hook, prune.BasePruningMethod):
                prune.remove(module, hook._tensor_name)


def name_in(network: nn.Module, name: str) -> str:
    """The network's own name for a module or a tensor that was saved with other wrappers, or with none."""
    path: list[str] = []
    module, parts = network, name.split(".")
    for index, part in enumerate(parts):
        while (key := _key_inside(module)) and key != part and not _has_tensor(module, part):
            module, path = module.get_submodule(key), [*path, key]
        if part in module._modules and (child := module._modules[part]) is not None:
            module, path = child, [*path, part]
        elif part not in WRAPPER_KEYS:
            return ".".join([*path, *parts[index:]])
    return ".".join(path)


def _has_tensor(module: nn.Module, name: str) -> bool:
    return name in module._buffers or name in module._parameters


def _key_inside(module: nn.Module) -> str | None:
    """A subclass with a forward method of its own is more than a wrapper."""
    if key := next((key for key in PRIVATE_KEYS if key in module._modules), None):
        return key
    if "module" not in module._modules:
        return None
    author = next(kind for kind in type(module).__mro__ if "forward" in vars(kind))
    return "module" if author in WRAPPERS or author.__module__ == "timm.utils.model_ema" else None
