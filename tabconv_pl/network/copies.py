"""Copy a network, hooks and all.

`deepcopy` alone would copy the object that a hook reports to, and leave a closure tied to the original network.
"""

from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from operator import is_
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.layers import DenseLayer
from tabconv_pl.network.modules import state_tensors
from tabconv_pl.network.wrappers import simplify, take_over_hooks, unwrap_parts, unwrapped
from tabconv_pl.support.walks import modules_of

BOOKKEEPING = frozenset(vars(nn.Module()))
Memo = dict[int, Any]  # of `deepcopy`: from an original's id to its copy


def working_copy(model: nn.Module) -> nn.Module:
    """A float32 copy in eval mode, without wrappers and pruning masks, that we are free to change."""
    if isinstance(unwrapped(model), torch.jit.ScriptModule):
        raise TabConvError("The layers of a TorchScript module cannot be replaced. Pass the nn.Module it came from.")
    network = bare_copy(model, share_tensors=False)
    simplify(network)
    return (nn.Sequential(network) if isinstance(network, DenseLayer) else network).float().eval()


def bare_copy(model: nn.Module, share_tensors: bool = True) -> nn.Module:
    """A copy without DataParallel, torch.compile and their like, at any depth."""
    network = copy_network(unwrapped(model), share_tensors)
    take_over_hooks(network, model)
    unwrap_parts(network)
    return network


def copy_network(network: nn.Module, share_tensors: bool = True) -> nn.Module:
    """A copy with its own modules, and by default the same parameters and buffers."""
    memo = _observers(network) | ({id(tensor): tensor for tensor in state_tensors(network)} if share_tensors else {})
    for module in modules_of(network):  # deepcopy refuses results of autograd, such as hooks leave behind
        kept = [value for key, value in vars(module).items() if key not in BOOKKEEPING]
        memo |= {id(x): x.detach().clone() for x in tree_leaves(kept) if isinstance(x, Tensor) and not x.is_leaf}
    try:
        copy = deepcopy(network, memo)
    except (TypeError, RuntimeError) as error:
        raise TabConvError(
            f"The model cannot be copied ({first_line(error)}). Remove that attribute, or pass the inner network."
        ) from error
    _retie(copy, memo)
    return copy


def _observers(network: nn.Module) -> Memo:
    """The objects outside the network that its hooks report to. A copy is to report to the same."""
    hooks = [hook for module in modules_of(network) for group in _hooks_of(module) for hook in group.values()]
    if not hooks:
        return {}
    own = {id(value) for module in modules_of(network) for value in (module, *vars(module).values())}
    outside = (x for hook in hooks for x in _bound_values(hook) if id(x) not in own)
    return {id(x): x for x in outside if own.isdisjoint(map(id, _modules_held_by(x)))}


def _retie(copy: nn.Module, memo: Memo) -> None:
    """Let the functions that the copy holds see the copy, where they saw the original."""
    for module in modules_of(copy):
        for holder in (vars(module), *_hooks_of(module)):
            holder.update({key: _retied(value, memo) for key, value in holder.items() if type(value) is FunctionType})
        if (forward := vars(module).get("forward")) and forward == MethodType(type(module).forward, module):
            del module.forward  # it was only compiled


def _hooks_of(module: nn.Module) -> tuple[dict[Any, Any], ...]:
    return module._forward_pre_hooks, module._forward_hooks


def _bound_values(hook: Any) -> Iterator[Any]:
    if isinstance(hook, partial):
        yield from (*_bound_values(hook.func), *hook.args, *hook.keywords.values())
    elif isinstance(hook, MethodType):
        yield hook.__self__
    elif not type(hook).__module__.startswith("torch."):
        yield hook


def _modules_held_by(value: Any) -> list[nn.Module]:
    """Deeper down they are only part of what a hook has collected."""
    holders = [value, *getattr(value, "__dict__", {}).values()]
    inner = (x.values() if isinstance(x, dict) else x if isinstance(x, list | tuple) else [x] for x in holders)
    return [x for items in inner for x in items if isinstance(x, nn.Module)]


def _retied(value: Any, memo: Memo, above: tuple[Any, ...] = ()) -> Any:
    if type(value) is FunctionType:
        value = getattr(value, "_torchdynamo_orig_callable", value)
    if isinstance(value, MethodType) and id(value.__self__) in memo:
        return MethodType(value.__func__, memo[id(value.__self__)])
    if type(value) is not FunctionType or value in above:
        return memo.get(id(value), value)

    def tied(cell: CellType) -> CellType:
        if cell == CellType():  # empty
            return cell
        content = _retied(cell.cell_contents, memo, (*above, value))
        return cell if content is cell.cell_contents else CellType(content)

    cells, defaults = tuple(map(tied, value.__closure__ or ())), [memo.get(id(x), x) for x in value.__defaults__ or ()]
    if all(map(is_, (*cells, *defaults), (*(value.__closure__ or ()), *(value.__defaults__ or ())))):
        return value
    function = FunctionType(value.__code__, value.__globals__, value.__name__, tuple(defaults), cells)
    function.__kwdefaults__ = value.__kwdefaults__
    return function
