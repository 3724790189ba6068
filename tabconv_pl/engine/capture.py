"""Record the operators that one real call of a network runs.

They are the ATen operators that `torch.export` gives. But that and fx both patch `nn.Module` for the whole process,
and the modes here belong to one thread.
"""

from collections import Counter
from contextlib import ExitStack
from functools import partial
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from tabconv_pl.engine.shuffles import with_shuffles
from tabconv_pl.engine.trace import Call, Node, Trace, nodes_in, written_by
from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.copies import copy_network
from tabconv_pl.network.modules import has_hooks, state_tensors
from tabconv_pl.support.batches import tensors_in
from tabconv_pl.support.walks import modules_of

PLAIN = (Number, str, type(None))  # what a call may take and give besides tensors
READS_VALUES = {"numpy", "tolist", "data_ptr", "__array__", "__dlpack__", "as_strided"}
READS_SIZE = {"shape", "size", "numel", "nelement", "__len__", "__iter__"}
DEPENDS_ON_VALUES = "it cannot trace code that depends on the input's values"
CHANGES_STATE = "it cannot trace a change in place to a tensor that is no activation"


class CaptureError(Exception):
    """The message says why no trace can stand for the network."""


def capture(network: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Trace:
    """The trace holds for arguments of these shapes, with these other values."""
    network = copy_network(network)  # other threads may be using it, and it is about to get hooks
    with torch.inference_mode(), ExitStack() as stack:  # in this mode a convolution arrives as one operator
        args, kwargs = tree_map_only(Tensor, Tensor.clone, (args, kwargs))
        recorder = _Recorder(network)
        inputs = [recorder.track(x) for x in tensors_in((args, kwargs))]
        attributes = _tensor_attributes(network)
        for name, module in network.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):
                whole = isinstance(module, ConvertedLayer) or has_hooks(module)
                enter, leave = partial(recorder.enter, name, whole), partial(recorder.leave, whole)
                stack.enter_context(module.register_forward_pre_hook(enter, prepend=True, with_kwargs=True))
                stack.enter_context(module.register_forward_hook(leave))
        with _Watcher(recorder), recorder:
            leaves, nesting = tree_flatten(network(*args, **kwargs))
        leaves = recorder.with_nodes(leaves)
    if odd := [leaf for leaf in leaves if not isinstance(leaf, (Node, Tensor, *PLAIN))]:
        recorder.refuse(f"it cannot trace an output of type {type(odd[0]).__name__}")
    if any(x in recorder.nodes for x in _tensor_attributes(network)):  # the next call may read it
        recorder.refuse("it cannot trace code that keeps an activation on a module")
    if recorder.problem:
        raise CaptureError(recorder.problem)
    changed = any(map(recorder.was_changed, tensors_in((args, kwargs))))
    changed |= list(map(id, attributes)) != list(map(id, _tensor_attributes(network)))
    calls = _needed(with_shuffles(recorder.calls), leaves)
    return Trace(inputs, calls, (leaves, nesting), recorder.reads_batch_size, changed)


class _Recorder(TorchDispatchMode):
    """A change in place gives a tensor a new node. Its other views are then stale, and reading one is refused."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.problem: str | None = None
        self.reads_batch_size = False
        self.nodes = WeakIdKeyDictionary()  # tensor → its node, and the version of its storage then
        self.whole: list[Any] = []  # the arguments of the running modules that are not looked into
        self._versions = WeakIdKeyDictionary()
        self._constants = {id(_storage(x)): x for x in state_tensors(network)}
        self._scopes: list[tuple[str, nn.Module]] = []
        self._names: Counter[str] = Counter()

    def refuse(self, problem: str) -> None:
        self.problem = self.problem or problem

    def track(self, x: Tensor) -> Node:
        self.nodes[x] = Node.of(x), self._versions.get(_storage(x), 0)
        return self.nodes[x][0]

    def was_changed(self, x: Tensor) -> bool:
        return _storage(x) in self._versions

    def with_nodes(self, value: Any) -> Any:
        return tree_map_only(Tensor, self._node_or_constant, value)

    def enter(self, name: str, whole: bool, module: nn.Module, args: Any, kwargs: Any) -> None:
        self._scopes.append((name, module))
        if whole:
            self.whole.append(None)
            if len(self.whole) == 1:
                self.whole[0] = self.with_nodes((args, kwargs))

    def leave(self, whole: bool, module: nn.Module, args: Any, output: Any) -> None:
        if whole:
            if len(self.whole) == 1:
                self._record(module, self.whole[0], output)
            self.whole.pop()
        self._scopes.pop()

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, written = kwargs or {}, tensors_in(written_by(operator, args, kwargs or {}))
        random = torch.Tag.nondeterministic_seeded in operator.tags
        traced = not self.whole and (random or any(x in self.nodes for x in tensors_in((args, kwargs))))
        given = self.with_nodes((args, kwargs)) if traced else None
        output = operator(*args, **kwargs)
        for x in written:
            self._versions[_storage(x)] = self._versions.get(_storage(x), 0) + 1
            if not self.whole and id(_storage(x)) in self._constants:
                self.refuse(CHANGES_STATE)
        if given:
            if _depends_on_values(operator, args, output):
                self.refuse(DEPENDS_ON_VALUES)
            self._record(operator, given, output)
        return output

    def _record(self, target: Any, given: Any, output: Any) -> None:
        (name, module), (args, kwargs) = self._scopes[-1], given
        if not isinstance(target, nn.Module) and (module._modules or not name):
            name = f"{name}.{target.overloadpacket.__name__.strip('_')}".lstrip(".")
        self._names[name] += 1
        name += f" ({self._names[name]})" * (self._names[name] > 1)
        self.calls.append(Call(name, target, args, kwargs, [self.track(x) for x in tensors_in(output)]))

    def _node_or_constant(self, x: Tensor) -> Node | Tensor:
        if x not in self.nodes:
            self._constants[id(_storage(x))] = x
            return x
        node, version = self.nodes[x]
        if version != self._versions.get(_storage(x), 0):
            self.refuse("it cannot trace a change in place to a tensor that shares memory with another")
        return node


class _Watcher(TorchFunctionMode):
    """Notices what Python reads of a tensor without an operator."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function.__self__ if function.__name__ == "__get__" else function, "__name__", "")
        if not self.recorder.whole and args and isinstance(args[0], Tensor) and args[0] in self.recorder.nodes:
            if name in READS_VALUES:
                self.recorder.refuse(DEPENDS_ON_VALUES)
            self.recorder.reads_batch_size |= name in READS_SIZE
        return function(*args, **(kwargs or {}))


def _tensor_attributes(network: nn.Module) -> list[Tensor]:
    return tensors_in([vars(module) for module in modules_of(network)])


def _storage(x: Tensor) -> object:
    return x.untyped_storage() if x.layout == torch.strided else x


def _depends_on_values(operator: Any, args: Any, output: Any) -> bool:
    """Whether Python gets a number out of it, or a shape."""
    if operator is torch.ops.aten.index.Tensor:
        return any(index.dtype in (torch.bool, torch.uint8) for index in tensors_in(args[1]))
    composite = operator.overloadpacket.__name__ in ("argwhere", "nonzero_numpy", "one_hot", "repeat_interleave")
    selects = operator is torch.ops.aten.where.default or operator.namespace != "aten"
    shaped = composite or selects or torch.Tag.dynamic_output_shape in operator.tags
    return shaped or any(isinstance(leaf, Number) for leaf in tree_leaves(output))


def _needed(calls: list[Call], output: Any) -> list[Call]:
    """A module's hooks may do more than give a result."""
    wanted, kept = set(nodes_in(output)), []
    for call in reversed(calls):
        if wanted.intersection(call.results) or isinstance(call.target, nn.Module):
            wanted.update(call.operands)
            kept.append(call)
    return kept[::-1]
