"""`compile`, and the module that it returns."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only

from tabconv_pl.batches import arguments, as_inputs, tensors_in
from tabconv_pl.engine.capture import PLAIN, CaptureError, capture
from tabconv_pl.engine.graph import Arguments, Graph
from tabconv_pl.engine.parts import capturable_parts
from tabconv_pl.engine.plan import Plan, listed
from tabconv_pl.engine.saving import save_network
from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels import backend_for
from tabconv_pl.layers.guard import is_finite
from tabconv_pl.machine import torch_threads
from tabconv_pl.network.blueprint import blueprint_of
from tabconv_pl.network.checks import same_output
from tabconv_pl.network.modules import bare_copy, device_of, plain_tensors, twin
from tabconv_pl.network.probe import explaining_failure
from tabconv_pl.network.wrappers import unwrapped

WHOLE_NETWORK, OUTER_CODE = "the whole network", "the code around the compiled submodules"
PLANS_KEPT = 128
CHANGES = (0.5, -2.0)  # factors for the inputs that a graph is checked on


@dataclass(frozen=True)
class StepTime:
    name: str
    operation: str
    seconds: float
    lookups: int  # for one image, those of skipped zeros included
    products: int = 0  # the same

    @classmethod
    def of(cls, step: Any, seconds: float) -> "StepTime":
        looks_up = step.operation.startswith("lookup")
        return cls(step.name, step.operation, seconds, step.terms * looks_up, step.terms * (not looks_up))


class Engine(nn.Module):
    """A compiled table model, for inference. It plans anew for each image size, and for other arguments.

    Attributes:
        backend: The instruction set that it runs on.
        in_pytorch: What does not run in the engine: for each such operation, what the engine lacks.
    """

    def __init__(self, network: nn.Module, backend: str, example: Arguments) -> None:
        super().__init__()
        self.network, self.backend = network, backend
        self.eval()
        self._plans: dict[Any, Plan | None] = {}
        self._example = example
        self._process = os.getpid()
        self._refusal = "the back end is torch" if backend == "torch" else None
        plan, self.in_pytorch = self._add_plan(*example, checked=True)
        if plan is None and not self._refusal:
            self._compile_parts(example)

    def train(self, mode: bool = True) -> "Engine":
        return super().train(False)  # the plans are made for eval mode

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        plan, one_batch = self._plan_for(args, kwargs), _is_one_batch(args, kwargs)
        inputs = [args[0]] if one_batch else tensors_in((args, kwargs))
        if plan is None or not all(map(is_finite, inputs)):  # the layers pass NaN on, and a program would not
            self._require_tensors(args, kwargs)
            with self._own_threads(), torch.no_grad(), explaining_failure((args, kwargs)):
                return self.network(*args, **kwargs)
        if plan.whole and one_batch:
            return plan.whole(args[0])[0]
        with self._own_threads() if plan.in_pytorch else nullcontext():
            return plan(inputs)

    def profile(self, inputs: Any) -> list[StepTime]:
        """The time of each native step in one call. A step includes what is fused after it."""
        timings: list[tuple[Any, float]] = []
        if plan := self._plan_for(*arguments(inputs)):
            plan(tensors_in(arguments(inputs)), timings)
        return [StepTime.of(step, seconds) for step, seconds in timings]

    def save(
        self,
        path: str | os.PathLike[str],
        classes: Sequence[str] | None = None,
        preprocessing: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the whole network as one file, which `tabconv_pl.runtime.Session` and the C library run.

        Args:
            path: If saving fails, a file that was already there stays as it was.
            classes: The outputs' names. By default those that the command line recorded, if any.
            preprocessing: `mean` and `std`, for uint8 pictures; `size`, `resize`, `interpolation` and `crop_mode`,
                to scale and crop them. By default as the command line recorded.
        """
        save_network(self, self._example, path, classes, preprocessing)

    def __getattr__(self, name: str) -> Any:
        """The network's own attributes and methods stay within reach; the methods run uncompiled."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or "network" not in self._modules:
                raise
            return getattr(self.network, name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_ours = name.startswith("_") or name in ("backend", "in_pytorch", *vars(self), *self._modules)
        if not is_ours and hasattr(self._modules.get("network"), name) and not hasattr(Engine, name):
            raise TabConvError(f"The engine would not notice a new {name}. Set it on the model, and compile again.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_plans": {}}  # a copy builds its own native programs

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_process": os.getpid()})

    @plain_tensors()
    def _compile_parts(self, example: Arguments) -> None:
        """The network's own code goes on running, and calls an engine in the place of each part."""
        for name, given in list(capturable_parts(self.network, example)):
            if not self._refusal:
                self._refusal = self.in_pytorch[OUTER_CODE] = self.in_pytorch.pop(WHOLE_NETWORK)
            part = self.network.get_submodule(name)
            vars(part)["forward"] = engine = Engine(twin(part), self.backend, given)
            self.in_pytorch |= {f"{name}.{inner}": lack for inner, lack in engine.in_pytorch.items()}

    def _plan_for(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Plan | None:
        if self._refusal:
            return None
        plans = self._plans
        for key in _keys(args, kwargs):
            if key in plans:
                return plans[key]
        # Other arguments take other branches, so their graph is checked as the first was.
        plan, lacks = self._add_plan(
            args, kwargs, checked=not (_is_one_batch(args, kwargs) and _is_one_batch(*self._example))
        )
        if new := {name: lack for name, lack in lacks.items() if name not in self.in_pytorch}:
            warnings.warn(
                f"For this input, these parts run in PyTorch, not in the engine: {listed(new)}.", stacklevel=5
            )
        return plan

    @plain_tensors()
    def _add_plan(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], checked: bool = False
    ) -> tuple[Plan | None, dict[str, str]]:
        self._require_tensors(args, kwargs)
        keys, plan = _keys(args, kwargs), None
        try:
            with self._own_threads():
                plan = self._planned(args, kwargs, checked, keys)
            lacks = plan.in_pytorch
        except CaptureError as problem:
            lacks = {WHOLE_NETWORK: str(problem)}
        if keys:
            key = keys[0] if plan and plan.any_batch else keys[-1]
            self._plans = dict(list(self._plans.items())[1 - PLANS_KEPT :]) | {key: plan}  # others may be reading it
        return plan, lacks

    def _own_threads(self) -> AbstractContextManager[None]:
        """PyTorch's threads hang in a forked child."""
        return nullcontext() if os.getpid() == self._process else torch_threads(1)

    def _require_tensors(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """A converted first layer would take bytes for floats, without a word."""
        given, example = (tree_leaves(x)[:1] for x in ((args, kwargs), self._example))
        if given and isinstance(given[0], np.ndarray):
            raise TabConvError("The engine takes tensors, not NumPy arrays. Pass torch.from_numpy(array).float().")
        floats = [x.is_floating_point() for x in (*example, *given) if isinstance(x, Tensor)]
        if floats == [True, False] and len(kwargs) + len(self._example[1]) == 0:
            raise TabConvError(
                f"The engine was compiled for floats, and got {given[0].dtype}. Scale and normalise the input as for "
                "the original network, and pass it as float32."
            )

    def _planned(self, args: tuple[Any, ...], kwargs: dict[str, Any], checked: bool, keys: tuple[Any, ...]) -> Plan:
        if self._refusal or not keys:
            raise CaptureError(self._refusal or "it cannot trace arguments other than tensors, numbers and text")
        with explaining_failure((args, kwargs)):
            graph = capture(self.network, args, kwargs)
        for change in CHANGES * checked:  # foreign code can reach a tensor's values unseen
            other = tree_map_only(Tensor, partial(_changed, change), (args, kwargs))
            if not self._holds(graph, other):
                self._refusal = "it cannot trace all that the output depends on"
                raise CaptureError(self._refusal)
        return Plan(graph, self.backend)

    def _holds(self, graph: Graph, given: Arguments) -> bool:
        inputs = [x.clone() for x in tensors_in(given)]
        try:
            expected = self.network(*given[0], **given[1])
        except Exception:  # the network's own code refuses these values, and the graph would not
            return False
        return same_output(Plan(graph, "torch")(inputs), expected)


@plain_tensors()
def compile(tables: nn.Module, example_input: Any) -> Engine:
    """The whole table model as one native call, as far as the engine has its operations.

    What it lacks runs in PyTorch; a warning and `Engine.in_pytorch` name it. The engine shares the tensors
    of `tables`: compile again after changing them.
    """
    blueprint_of(tables)
    engine = compile_for(backend_for(device_of(unwrapped(tables))), tables, example_input)
    if engine.in_pytorch:
        warnings.warn(f"These parts run in PyTorch, not in the engine: {listed(engine.in_pytorch)}.", stacklevel=3)
    return engine


def compile_for(backend: str, network: nn.Module, example_input: Any) -> Engine:
    """Any network or layer, converted or not."""
    return Engine(bare_copy(network).eval(), backend, arguments(as_inputs(example_input)))


def _changed(change: float, x: Tensor) -> Tensor:
    """Other values in the same layout, even for an example of zeros."""
    if not x.is_floating_point():
        return x.clone()
    noise = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)).to(x.device)
    return x.clone().copy_(change * (x.roll(1) + noise))


def _is_one_batch(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    return len(args) == 1 and not kwargs and isinstance(args[0], Tensor)


def _keys(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    """What a plan for these arguments is kept under: first if it holds for any batch size, last if it does not."""
    if _is_one_batch(args, kwargs):
        (x,), shape = args, args[0].shape
        image = (shape[1:], x.stride()[1:], x.dtype, x.is_cpu)
        return image, (image, shape[:1])
    leaves, nesting = tree_flatten((args, kwargs))
    if not all(isinstance(x, (Tensor, *PLAIN)) for x in leaves):
        return ()
    facts = ((x.shape, x.stride(), x.dtype, x.device) if isinstance(x, Tensor) else (type(x), x) for x in leaves)
    return ((str(nesting), *facts),)
