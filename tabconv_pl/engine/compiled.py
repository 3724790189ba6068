"""`compile`, and the module that it returns."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only

from tabconv_pl.engine.capture import PLAIN, CaptureError, capture
from tabconv_pl.engine.parts import capturable_parts
from tabconv_pl.engine.saving import PARTS_NAMED, SAVING_STAGES, file_of, noise_like, outside_the_engine
from tabconv_pl.engine.schedule import Schedule, listed
from tabconv_pl.engine.trace import Arguments, Trace
from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels import backend_for
from tabconv_pl.layers.base import is_finite
from tabconv_pl.network.checks import same_output
from tabconv_pl.network.copies import bare_copy, copy_network
from tabconv_pl.network.modules import device_of, no_grad_or_autocast
from tabconv_pl.network.probe import explaining_failure
from tabconv_pl.network.record import record_of
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.runtime import Session
from tabconv_pl.storage.atomic import atomic_path
from tabconv_pl.support.batches import arguments, as_inputs, tensors_in
from tabconv_pl.support.hooks import unobserved
from tabconv_pl.support.machine import torch_threads
from tabconv_pl.support.progress import stages

Args = tuple[Any, ...]
Kwargs = dict[str, Any]

WHOLE_NETWORK, OUTER_CODE = "the whole network", "the code around the compiled submodules"
SCHEDULES_KEPT = 128
CHANGES = (0.5, -2.0)  # factors for the inputs that a trace is checked on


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
    """A compiled table model, for inference. It is scheduled anew for each image size, and for other arguments.

    Attributes:
        backend: The instruction set that it runs on.
        in_pytorch: What does not run in the engine: for each such operation, what the engine lacks.
    """

    def __init__(self, network: nn.Module, backend: str, example: Arguments) -> None:
        super().__init__()
        self.network, self.backend = network, backend
        self.eval()
        self._schedules: dict[Any, Schedule | None] = {}
        self._example = example
        self._process = os.getpid()
        self._refusal = "the back end is torch" if backend == "torch" else None
        schedule, self.in_pytorch = self._add_schedule(*example, checked=True)
        if schedule is None and not self._refusal:
            self._compile_parts(example)

    def train(self, mode: bool = True) -> "Engine":
        return super().train(False)  # the schedules are made for eval mode

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        schedule, one_batch = self._schedule_for(args, kwargs), _is_one_batch(args, kwargs)
        inputs = [args[0]] if one_batch else tensors_in((args, kwargs))
        if schedule is None or not all(map(is_finite, inputs)):  # the layers pass NaN on, and a program would not
            self._require_tensors(args, kwargs)
            with self._own_threads(), torch.no_grad(), explaining_failure((args, kwargs)):
                return self.network(*args, **kwargs)
        if schedule.whole and one_batch:
            return schedule.whole(args[0])[0]
        with self._own_threads() if schedule.in_pytorch else nullcontext():
            return schedule(inputs)

    def profile(self, inputs: Any) -> list[StepTime]:
        """The time of each native step in one call. A step includes what is fused after it."""
        timings: list[tuple[Any, float]] = []
        if schedule := self._schedule_for(*arguments(inputs)):
            schedule(tensors_in(arguments(inputs)), timings)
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
                to scale and crop them; `input_range` 255 or `channel_order` bgr, if the network takes that.
                By default as the command line recorded.
        """
        if self.backend == "torch":
            raise TabConvError(
                "Saving needs the native engine, and this one runs on the back end torch. Compile the model on the "
                "CPU, without TABCONV_BACKEND=torch, in an installation that was built with a C++ compiler."
            )
        if self.in_pytorch:
            raise outside_the_engine(listed(self.in_pytorch, PARTS_NAMED))
        with no_grad_or_autocast(), atomic_path(Path(path)) as scratch, stages("Saving", SAVING_STAGES + 1) as begin:
            example = noise_like(self._example, 2)
            scratch.write_bytes(file_of(self.network, example, classes, preprocessing, begin))
            begin("checking the file")
            self._verify(Session(scratch, torch.get_num_threads(), memory_limit=np.inf), example, classes)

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
        return super().__getstate__() | {"_schedules": {}}  # a copy builds its own native programs

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_process": os.getpid()})

    @no_grad_or_autocast()
    def _compile_parts(self, example: Arguments) -> None:
        """The network's own code goes on running, and calls an engine in the place of each part."""
        with unobserved(self.network):
            parts = list(capturable_parts(self.network, example))
        for name, given in parts:
            if not self._refusal:
                self._refusal = self.in_pytorch[OUTER_CODE] = self.in_pytorch.pop(WHOLE_NETWORK)
            part = self.network.get_submodule(name)
            vars(part)["forward"] = engine = Engine(copy_network(part), self.backend, given)
            self.in_pytorch |= {f"{name}.{inner}": lack for inner, lack in engine.in_pytorch.items()}

    def _schedule_for(self, args: Args, kwargs: Kwargs) -> Schedule | None:
        if self._refusal:
            return None
        schedules = self._schedules
        for key in _keys(args, kwargs):
            if key in schedules:
                return schedules[key]
        # Other arguments take other branches, so their trace is checked as the first was.
        schedule, lacks = self._add_schedule(
            args, kwargs, checked=not (_is_one_batch(args, kwargs) and _is_one_batch(*self._example))
        )
        if new := {name: lack for name, lack in lacks.items() if name not in self.in_pytorch}:
            warnings.warn(
                f"For this input, these parts run in PyTorch, not in the engine: {listed(new)}.", stacklevel=5
            )
        return schedule

    @no_grad_or_autocast()
    def _add_schedule(
        self, args: Args, kwargs: Kwargs, checked: bool = False
    ) -> tuple[Schedule | None, dict[str, str]]:
        self._require_tensors(args, kwargs)
        keys, schedule = _keys(args, kwargs), None
        try:
            with self._own_threads(), unobserved(self.network):
                schedule = self._scheduled(args, kwargs, checked, keys)
            lacks = schedule.in_pytorch
        except CaptureError as problem:
            lacks = {WHOLE_NETWORK: str(problem)}
        if keys:
            key = keys[0] if schedule and schedule.any_batch else keys[-1]
            latest = dict(list(self._schedules.items())[1 - SCHEDULES_KEPT :])  # a copy: others may be reading it
            self._schedules = latest | {key: schedule}
        return schedule, lacks

    def _verify(self, session: Session, example: Arguments, classes: Sequence[str] | None) -> None:
        expected = tensors_in(self(*example[0], **example[1]))
        outputs = tree_leaves(session(*(x.numpy() for x in tensors_in(example))))
        if not all(np.array_equal(a, b.numpy(), equal_nan=True) for a, b in zip(outputs, expected, strict=True)):
            raise TabConvError("The file would not give the engine's outputs. If the model has changed, compile again.")
        if classes and len(classes) not in (counts := [x.shape[1] for x in expected]):
            raise TabConvError(f"There are {len(classes)} classes for {counts[0]} outputs. Give one name for each.")

    def _own_threads(self) -> AbstractContextManager[None]:
        """PyTorch's threads hang in a forked child."""
        return nullcontext() if os.getpid() == self._process else torch_threads(1)

    def _require_tensors(self, args: Args, kwargs: Kwargs) -> None:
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

    def _scheduled(self, args: Args, kwargs: Kwargs, checked: bool, keys: tuple[Any, ...]) -> Schedule:
        if self._refusal or not keys:
            raise CaptureError(self._refusal or "it cannot trace arguments other than tensors, numbers and text")
        with explaining_failure((args, kwargs)):
            trace = capture(self.network, args, kwargs)
        for change in CHANGES * checked:  # foreign code can reach a tensor's values unseen
            other = tree_map_only(Tensor, partial(_changed, change), (args, kwargs))
            if not self._holds(trace, other):
                self._refusal = "it cannot trace all that the output depends on"
                raise CaptureError(self._refusal)
        given = tensors_in((args, kwargs))
        second = [_changed(CHANGES[0], x) for x in given]  # whatever the given ones hold, it is not all zeros
        return Schedule(trace, self.backend, [given, second] if checked else [second])

    def _holds(self, trace: Trace, given: Arguments) -> bool:
        inputs = [x.clone() for x in tensors_in(given)]
        try:
            expected = self.network(*given[0], **given[1])
        except Exception:  # the network's own code refuses these values, and the trace would not
            return False
        return same_output(Schedule(trace, "torch")(inputs), expected)


@no_grad_or_autocast()
def compile(tables: nn.Module, example_input: Any) -> Engine:
    """The whole table model as one native call, as far as the engine has its operations.

    What it lacks runs in PyTorch, and so does what it computes otherwise on the example or on a second input. A warning
    and `Engine.in_pytorch` name it. The engine shares the tensors of `tables`: compile again after changing them.
    """
    record_of(tables)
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


def _is_one_batch(args: Args, kwargs: Kwargs) -> bool:
    return len(args) == 1 and not kwargs and isinstance(args[0], Tensor)


def _keys(args: Args, kwargs: Kwargs) -> tuple[Any, ...]:
    """What a schedule for these arguments is kept under: first if it holds for any batch size, last if it does not."""
    if _is_one_batch(args, kwargs):
        (x,), shape = args, args[0].shape
        image = (shape[1:], x.stride()[1:], x.dtype, x.is_cpu)
        return image, (image, shape[:1])
    leaves, nesting = tree_flatten((args, kwargs))
    if not all(isinstance(x, (Tensor, *PLAIN)) for x in leaves):
        return ()
    facts = ((x.shape, x.stride(), x.dtype, x.device) if isinstance(x, Tensor) else (type(x), x) for x in leaves)
    return ((str(nesting), *facts),)
