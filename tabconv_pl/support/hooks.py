"""Keep our own calls of a network out of what its forward hooks collect.

A hook cannot be skipped, since it may change the output or hand the network something. So it runs, and what it has
stored is then put back.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from operator import is_
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module as global_hooks

from tabconv_pl.support.walks import modules_of

DEEPEST, WIDEST, LARGEST_ARRAY = 5, 256, 1 << 20  # of what is looked at; a collection's older items stay as they are
NOT_COLLECTED = frozenset(vars(nn.Module())) - {"_buffers"}


@contextmanager
def unobserved(network: nn.Module) -> Iterator[bool]:
    """It gives whether the user has any hooks there."""
    with ExitStack() as undo:
        seen: dict[int, Any] = {}
        for module in modules_of(network):
            for hook in _users_hooks(module):
                for value in (hook, module):
                    _remember(value, undo, seen, DEEPEST, is_named=True)
        yield bool(seen)


def restore(holder: Any, before: Any) -> None:
    """A dict, a list, a set or a deque, from its earlier copy."""
    now, then = (x.values() if isinstance(x, dict) else x for x in (holder, before))
    if len(now) != len(then) or not all(map(is_, now, then)):
        holder.clear()
        (holder.update if isinstance(holder, dict | set) else holder.extend)(before)


def _users_hooks(module: nn.Module) -> Iterator[Callable[..., Any]]:
    own = module._forward_pre_hooks, module._forward_hooks
    for hooks in (*own, global_hooks._global_forward_pre_hooks, global_hooks._global_forward_hooks):
        for hook in list(hooks.values()):
            home = getattr(getattr(hook, "func", hook), "__module__", None) or ""
            if not home.startswith(("tabconv_pl.", "torch.")):
                yield hook


def _remember(value: Any, undo: ExitStack, seen: dict[int, Any], depth: int, is_named: bool = False) -> None:
    """Only an object that the hook itself names is looked into: beyond lie trainers and loggers, with their threads."""
    if id(value) in seen or not depth or isinstance(value, ModuleType):
        return
    if isinstance(value, Tensor | np.ndarray):
        return _remember_values(value, undo)
    if isinstance(value, dict | list | set | deque | tuple):
        if not isinstance(value, tuple):
            undo.callback(restore, value, dict(value) if isinstance(value, dict) else list(value))
        for item in list(islice(value.values() if isinstance(value, dict) else value, WIDEST)):
            _remember(item, undo, seen, depth - 1)
    elif not is_named:
        return
    seen[id(value)] = value
    for named in _named_by(value, undo):
        _remember(named, undo, seen, depth - 1, is_named=True)
    if isinstance(attributes := getattr(value, "__dict__", None), dict):
        undo.callback(restore, attributes, dict(attributes))
    if attributes is not None:
        for key, item in [*attributes.items(), *vars(type(value)).items()]:
            if key not in NOT_COLLECTED and not key.startswith("__"):
                _remember(item, undo, seen, depth - 1)


def _named_by(function: Any, undo: ExitStack) -> list[Any]:
    if isinstance(function, partial):
        return [function.func, *function.args, *function.keywords.values()]
    if isinstance(function, MethodType):
        return [function.__self__, function.__func__]
    if not isinstance(function, FunctionType):
        return [type(function).__call__] if callable(function) and not isinstance(function, nn.Module) else []
    cells = [cell for cell in function.__closure__ or () if cell != CellType()]
    for cell in cells:
        undo.callback(setattr, cell, "cell_contents", cell.cell_contents)
    everything, names = function.__globals__, function.__code__.co_names
    undo.callback(everything.update, used := {name: everything[name] for name in names if name in everything})
    # A library's functions and classes are not the user's to collect in.
    own = [x for x in used.values() if not isinstance(x, FunctionType | type) or x.__module__ == function.__module__]
    return [*(cell.cell_contents for cell in cells), *(function.__defaults__ or ()), *own]


def _remember_values(array: Any, undo: ExitStack) -> None:
    """Running sums and maxima are often kept in place."""
    if isinstance(array, np.ndarray):
        if array.size <= LARGEST_ARRAY and array.flags.writeable:
            undo.callback(np.copyto, array, array.copy())
    elif array.numel() <= LARGEST_ARRAY and array.layout == torch.strided and not isinstance(array, nn.Parameter):
        undo.callback(_restore_values, array, array.detach().clone())


def _restore_values(tensor: Tensor, before: Tensor) -> None:
    with suppress(RuntimeError), torch.inference_mode():  # it may have been resized
        if not tensor.equal(before):
            tensor.copy_(before)
