"""`compile`, and the module that it returns."""

import os
import warnings
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only

from tabconv_pl.batches import arguments, tensors_in
from tabconv_pl.engine.capture import PLAIN, CaptureError, capture
from tabconv_pl.engine.graph import Arguments
from tabconv_pl.engine.parts import capturable_parts
from tabconv_pl.engine.plan import Plan
from tabconv_pl.machine import torch_threads
from tabconv_pl.network.blueprint import blueprint_of
from tabconv_pl.network.fold import same_output
from tabconv_pl.network.modules import device_of, plain_tensors, twin, unwrapped
from tabconv_pl.network.probe import explaining_failure
from tabconv_pl.runtime import backend_for

WHOLE_NETWORK, OUTER_CODE = "the whole network", "the code around the compiled submodules"
PLANS_KEPT = 128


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
        self._process = os.getpid()
        self._refusal = "the back end is torch" if backend == "torch" else None
        plan, self.in_pytorch = self._add_plan(*example, checked=True)
        if plan is None and not self._refusal:
            self._compile_parts(example)

    def train(self, mode: bool = True) -> "Engine":
        return super().train(False)  # the plans are made for eval mode

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if (plan := self._plan_for(args, kwargs)) is None:
            with torch.no_grad():
                return self.network(*args, **kwargs)
        if plan.whole and _is_one_batch(args, kwargs):
            return plan.whole(args[0])[0]
        return plan(tensors_in((args, kwargs)))

    def profile(self, inputs: Any) -> list[StepTime]:
        """The time of each native step in one call. A step includes what is fused after it."""
        timings: list[tuple[Any, float]] = []
        if plan := self._plan_for(*arguments(inputs)):
            plan(tensors_in(arguments(inputs)), timings)
        return [StepTime.of(step, seconds) for step, seconds in timings]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_plans": {}}  # a copy builds its own native programs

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
        plan, lacks = self._add_plan(args, kwargs)
        if new := {name: lack for name, lack in lacks.items() if name not in self.in_pytorch}:
            warnings.warn(
                f"For this input, these parts run in PyTorch, not in the engine: {_listed(new)}.", stacklevel=5
            )
        return plan

    @plain_tensors()
    def _add_plan(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], checked: bool = False
    ) -> tuple[Plan | None, dict[str, str]]:
        keys, plan = _keys(args, kwargs), None
        try:
            # PyTorch's threads hang in a forked child.
            with nullcontext() if os.getpid() == self._process else torch_threads(1):
                plan = self._planned(args, kwargs, checked, keys)
            lacks = plan.in_pytorch
        except CaptureError as problem:
            lacks = {WHOLE_NETWORK: str(problem)}
        if keys:
            key = keys[0] if plan and plan.any_batch else keys[-1]
            self._plans = dict(list(self._plans.items())[1 - PLANS_KEPT :]) | {key: plan}  # others may be reading it
        return plan, lacks

    def _planned(self, args: tuple[Any, ...], kwargs: dict[str, Any], checked: bool, keys: tuple[Any, ...]) -> Plan:
        if self._refusal or not keys:
            raise CaptureError(self._refusal or "it cannot trace arguments other than tensors, numbers and text")
        with explaining_failure((args, kwargs)):
            graph = capture(self.network, args, kwargs)
        if checked:  # foreign code can reach a tensor's values unseen, so the graph has to pass on other ones
            args, kwargs = tree_map_only(Tensor, _rolled, (args, kwargs))
            actual = Plan(graph, "torch")([x.clone() for x in tensors_in((args, kwargs))])
            if not same_output(actual, self.network(*args, **kwargs)):
                self._refusal = "it cannot trace all that the output depends on"
                raise CaptureError(self._refusal)
        return Plan(graph, self.backend)


@plain_tensors()
def compile(tables: nn.Module, example_input: Any) -> Engine:
    """The whole table model as one native call, as far as the engine has its operations.

    What it lacks runs in PyTorch; a warning and `Engine.in_pytorch` name it. The engine shares the tensors
    of `tables`: compile again after changing them.
    """
    blueprint_of(tables)
    engine = compile_for(backend_for(device_of(unwrapped(tables))), tables, example_input)
    if engine.in_pytorch:
        warnings.warn(f"These parts run in PyTorch, not in the engine: {_listed(engine.in_pytorch)}.", stacklevel=3)
    return engine


def compile_for(backend: str, network: nn.Module, example_input: Any) -> Engine:
    """Any network or layer, converted or not."""
    return Engine(twin(unwrapped(network)).eval(), backend, arguments(example_input))


def _rolled(x: Tensor) -> Tensor:
    return x.clone().copy_(x.roll(1) if x.is_floating_point() else x)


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


def _listed(reasons: dict[str, str], most: int = 3) -> str:
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return "; ".join(
        f"{', '.join(group[:most])}{f' and {len(group) - most} more' * (len(group) > most)} ({reason})"
        for reason, group in names.items()
    )
