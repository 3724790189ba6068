"""What `deepcopy` gets wrong about hooks: it copies the object that collects their results, and it leaves a
closure tied to the original network."""

from collections.abc import Iterator
from functools import partial
from operator import is_
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import nn
from torch.utils._pytree import tree_leaves

Memo = dict[int, Any]  # of `deepcopy`: from an original's id to its copy


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def observers(network: nn.Module) -> Memo:
    """The objects outside the network that its hooks report to. A copy is to report to the same."""
    hooks = [hook for module in network.modules() for group in _hooks_of(module) for hook in group.values()]
    if not hooks:
        return {}
    own = {id(value) for module in network.modules() for value in (module, *vars(module).values())}
    outside = (x for hook in hooks for x in _bound_values(hook) if id(x) not in own)
    return {id(x): x for x in outside if own.isdisjoint(map(id, _modules_held_by(x)))}


def retie(copy: nn.Module, memo: Memo) -> None:
    """Let the functions that the copy holds see the copy, where they saw the original."""
    for module in copy.modules():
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
    return [x for x in tree_leaves([value, getattr(value, "__dict__", None)]) if isinstance(x, nn.Module)]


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
