"""Run a network once to learn which layers it has, in what order, and how they are used."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, get_args

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.layers import DenseLayer, Window
from tabconv_pl.network.modules import state_tensors
from tabconv_pl.support.batches import pictures_of, run, tensors_in

DENSE_LAYERS = get_args(DenseLayer)
TRANSPOSED_LAYERS = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


@dataclass
class Usage:
    """What one forward pass did with a module. The shapes are those of its last call."""

    calls: int = 0
    read_from_outside: bool = False  # something else used its tensors
    input_shape: tuple[int, ...] = ()
    output_shape: tuple[int, ...] = ()
    input_values: int = 0  # over all calls
    output_values: int = 0


@dataclass(frozen=True)
class ProbedLayer:
    """A convolution or a linear layer, and what a probe of so many images did with it."""

    module: Any
    usage: Usage
    images: int

    @property
    def outputs(self) -> int:
        return len(self.module.weight)

    @property
    def groups(self) -> int:
        return getattr(self.module, "groups", 1)

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Channels, then the spatial size."""
        return self.usage.input_shape[-1 - len(Window.of(self.module).kernel) :]

    @property
    def multiply_accumulates(self) -> int:
        values = self.usage.input_values if isinstance(self.module, TRANSPOSED_LAYERS) else self.usage.output_values
        return values * prod(self.module.weight.shape[1:])


@dataclass
class Probe:
    images: int
    output: Any = None
    layers: list[str] = field(default_factory=list)  # in the order they ran, then those that did not
    usage: dict[str, Usage] = field(default_factory=lambda: defaultdict(Usage))

    def layer(self, network: nn.Module, name: str) -> ProbedLayer:
        return ProbedLayer(network.get_submodule(name), self.usage[name], self.images)


def probe(network: nn.Module, inputs: Any) -> Probe:
    """Watch the convolutions, linear layers, batch norms and ReLUs during one forward pass."""
    kinds = (*DENSE_LAYERS, *TRANSPOSED_LAYERS)
    watched: dict[str, Any] = {
        name: m for name, m in network.named_modules() if isinstance(m, (*kinds, *BATCH_NORMS, nn.ReLU))
    }
    found = Probe(images=len(pictures_of(inputs)))
    watcher = _Watcher(watched, found.usage)
    with ExitStack() as hooks:
        for name, module in watched.items():
            hooks.enter_context(module.register_forward_pre_hook(partial(watcher.enter, name), prepend=True))
            hooks.enter_context(module.register_forward_hook(partial(watcher.leave, name), with_kwargs=True))
        with explaining_failure(inputs), watcher:
            found.output = run(network, inputs)
    found.layers = [name for name in dict.fromkeys([*watcher.order, *watched]) if isinstance(watched[name], kinds)]
    return found


@contextmanager
def explaining_failure(inputs: Any) -> Iterator[None]:
    """Around a call of the user's network."""
    try:
        yield
    except (RuntimeError, TypeError, ValueError, LookupError, AttributeError, AssertionError) as error:
        shapes = ", ".join(f"{x.dtype} {list(x.shape)}".removeprefix("torch.") for x in tensors_in(inputs)[:4])
        raise TabConvError(
            f"The model does not run on a batch of {shapes or 'no tensors'} ({first_line(error)}). "
            "Pass batches of what its forward method takes."
        ) from error


class _Watcher(TorchFunctionMode):
    """Counts calls, and notices when a module's tensors are used while it is not running."""

    def __init__(self, watched: dict[str, nn.Module], usage: dict[str, Usage]) -> None:
        super().__init__()
        self.usage = usage
        self.order: list[str] = []
        self.running: list[str] = []
        self.owners: dict[int, set[str]] = defaultdict(set)
        for name, module in watched.items():
            for tensor in state_tensors(module):
                self.owners[id(tensor)].add(name)

    def enter(self, name: str, module: nn.Module, args: Any) -> None:
        self.running.append(name)
        self.order.append(name)

    def leave(self, name: str, module: nn.Module, args: Any, kwargs: Any, output: Tensor) -> None:
        usage = self.usage[self.running.pop()]
        usage.calls += 1
        usage.input_shape, usage.output_shape = (tuple(tensors_in(x)[0].shape) for x in ((args, kwargs), output))
        usage.input_values += prod(usage.input_shape)
        usage.output_values += prod(usage.output_shape)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        for tensor in tensors_in((args, kwargs)):
            owners = self.owners.get(id(tensor), set())
            if owners.isdisjoint(self.running):
                for name in owners:
                    self.usage[name].read_from_outside = True
        return func(*args, **(kwargs or {}))
