"""Notice whether a network's own code computes with the size of its images."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tabconv_pl.engine.trace import Arguments
from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.copies import copy_network
from tabconv_pl.support.walks import modules_of

ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "divmod", "pow", "and", "or", "lshift", "rshift")
USES = (*ARITHMETIC, *(f"r{name}" for name in ARITHMETIC), "lt", "le", "eq", "ne", "gt", "ge", "neg", "int", "float")


def uses_image_size(network: nn.Module, example: Arguments) -> bool:
    """Reading a shape is no use of it, and nor is reshaping to it: the traces at other sizes show what that does."""
    network, watcher = copy_network(network), _Watcher()
    for layer in modules_of(network):
        if isinstance(layer, ConvertedLayer):  # a graph holds these whole
            layer.register_forward_pre_hook(lambda *_: setattr(watcher, "paused", True))
            layer.register_forward_hook(lambda *_: setattr(watcher, "paused", False))
    args, kwargs = tree_map_only(Tensor, Tensor.clone, example)
    with watcher:
        network(*args, **kwargs)
    return watcher.used


class _Watcher(TorchFunctionMode):
    """Hands out the sides of images as numbers that tell when they are used."""

    def __init__(self) -> None:
        super().__init__()
        self.used = self.paused = False
        self._side = type("Side", (int,), {f"__{name}__": self._noting(f"__{name}__") for name in (*USES, "hash")})

    def _noting(self, method: str) -> Callable[..., Any]:
        def use(*numbers: Any) -> Any:
            result = getattr(int, method)(*numbers)
            if method in ("__mul__", "__rmul__") and isinstance(result, int):  # an area is as good as a side
                return self._side(result)
            self.used = True
            return result

        return use

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function not in (Tensor.view, Tensor.reshape, torch.reshape):
            self.used |= any(type(x) is self._side for leaf in tree_leaves((args, kwargs)) for x in _items(leaf))
        result = function(*args, **(kwargs or {}))
        if self.paused or not args or not isinstance(args[0], Tensor) or isinstance(args[0], nn.Parameter):
            return result
        if isinstance(result, torch.Size):
            return torch.Size([*result[:2], *map(self._side, result[2:])])
        if function is Tensor.size:
            return self._side(result) if [*args[1:], *(kwargs or {}).values()][0] % args[0].ndim > 1 else result
        self.used |= function in (Tensor.numel, Tensor.nelement, torch.numel)
        return result


def _items(x: Any) -> Any:
    return x if isinstance(x, torch.Size) else [x]
