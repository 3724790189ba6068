"""Find the layers whose inputs can never be negative, whatever the network is given."""

import re
from functools import partial
from numbers import Real
from typing import Any

from torch import Tag, Tensor, nn, strided
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from tabconv_pl.network.modules import hooked
from tabconv_pl.support.batches import run, tensors_in
from tabconv_pl.support.walks import buffers_of, parameters_of

NEVER_NEGATIVE = {"relu", "sigmoid", "hardsigmoid", "_softmax", "exp", "abs", "sqrt", "rsqrt", "softplus"}
# No result of these is negative unless an argument is.
ARITHMETIC = {"add", "mul", "div", "reciprocal", "pow", "maximum", "minimum", "constant_pad_nd", "fill", "masked_fill"}
# The same for the values in their first argument; the others are axes, sizes and indices.
KEEP_SIGNS = {"clone", "_to_copy", "cat", "stack", "mean", "sum", "amax", "amin", "max", "min", "index", "index_select"}
KEEP_SIGNS |= {"gather", "flip", "roll", "repeat", "pixel_shuffle", "pixel_unshuffle", "channel_shuffle", "im2col"}
KEEP_SIGNS |= {"tanh", "silu", "gelu", "hardswish", "leaky_relu", "native_dropout"}
KEEP_SIGNS_BY_PATTERN = re.compile(r"(avg|max)_(un)?pool|(reflection|replication)_pad|upsample_(nearest|\w*linear)")


def never_negative(network: nn.Module, inputs: Any, layers: list[str]) -> frozenset[str]:
    """Only by the operators that lead to them: that a sample has no negative values proves nothing."""
    signs, unproven = _Signs(network), set[str]()

    def note(name: str, x: Tensor) -> None:
        if not signs.holds_for(x):
            unproven.add(name)

    with hooked(network, layers, note), signs:
        run(network, inputs)
    return frozenset(layers) - unproven


class _Signs(TorchDispatchMode):
    """It goes by storages, so that views share what is known, and a change in place reaches all of them."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self._proven = WeakIdKeyDictionary()
        for x in (*parameters_of(network), *buffers_of(network)):
            if x.layout == strided and x.numel() and not x.is_complex():
                self._proven[x.untyped_storage()] = partial(_has_no_negatives, x)

    def holds_for(self, x: Any) -> bool:
        if not isinstance(x, Tensor):
            return not isinstance(x, Real) or not x < 0
        known = x.layout == strided and self._proven.get(x.untyped_storage(), False)
        return known() if callable(known) else known

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **(kwargs or {}))
        if operator.is_view or Tag.inplace_view in operator.tags:
            return result
        proven = self._proves(operator.overloadpacket.__name__.removesuffix("_"), args, kwargs or {})
        read = {id(x.untyped_storage()) for x in tensors_in((args, kwargs)) if x.layout == strided}
        for x in (x for x in tensors_in(result) if x.layout == strided):
            storage = x.untyped_storage()
            if id(storage) not in read:
                self._proven[storage] = proven
            elif operator._schema.is_mutable:
                self._proven[storage] = proven and (x.nbytes == storage.nbytes() or self.holds_for(x))
        return result

    def _proves(self, name: str, args: Any, kwargs: dict[str, Any]) -> bool:
        if name in ("clamp", "clamp_min", "clamp_max", "hardtanh"):
            low, high = ([None] * (name == "clamp_max") + [*args[1:], None, None])[:2]
            return self.holds_for(high) and (self.holds_for(args[0]) or (low is not None and self.holds_for(low)))
        if name in ARITHMETIC:
            values = [args[0], *args[2:]] if name == "constant_pad_nd" else tree_leaves((args, kwargs))
            return all(map(self.holds_for, values))
        if name in KEEP_SIGNS or KEEP_SIGNS_BY_PATTERN.search(name):
            return all(map(self.holds_for, tree_leaves(args[0])))
        return name in NEVER_NEGATIVE


def _has_no_negatives(constant: Tensor) -> bool:
    return bool(constant.detach().min() >= 0)
