"""What every converted layer does around its arithmetic: it behaves like the dense layer, in one native call."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from math import prod
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels import backend_for
from tabconv_pl.kernels.graph import Graph, Port, executable, stamp
from tabconv_pl.layers.window import Window

SHAPES_KEPT = 16
EMPTY_PARAMETER = "placement"


class KeepsTypes(nn.Module):
    """Its buffers move between devices, but `half()` and its like pass them by."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def moved(x: Tensor) -> Tensor:
            result = fn(x)
            return result if result.dtype == x.dtype or isinstance(x, nn.Parameter) else x.to(result.device)

        return super()._apply(moved, recurse)


class ConvertedLayer(KeepsTypes, ABC):
    """Tensors and a forward pass. In eval mode on the CPU that is native, and otherwise `in_pytorch`.

    Outputs follow the input's type. No gradient passes, and a backward pass that arrives here is told so.
    """

    handler: ClassVar[Any]  # the kind that makes, stores and lowers it; see `tabconv_pl.kinds`
    fuses_relu: ClassVar[bool] = False  # whether setting `relu` makes it apply one
    relu = False
    before_exact_end = False  # whether the network's output needs a gradient in any case
    derivable: tuple[str, ...] = ()  # the tensors that its handler can compute from the others

    def __init__(self, window: Window, channels: int, outputs: int, **tensors: Tensor | None) -> None:
        super().__init__()
        self.window, self.channels, self.outputs = window, channels, outputs
        for name, tensor in tensors.items():
            self.register_buffer(name, None if tensor is None else tensor.contiguous())

    @abstractmethod
    def in_pytorch(self, x: Tensor) -> Tensor:
        """The definition, for inputs and outputs as the dense layer has them."""

    def dense_weight(self) -> Tensor:
        """[C_out, C_in, *kernel] of the nearest dense layer. While tables are retrained, gradients pass through it."""
        raise NotImplementedError

    def terms_added(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """If it skips zeros: [N, rows, terms], not 0 where one is added, and the rows read, [positions, taps]."""
        return None

    @property
    def extra_bytes(self) -> int:
        """What it holds besides its tensors."""
        return 0

    def hold_empty_parameter(self, holds: bool = True) -> None:
        """It follows the network's device and type, and is in no state dict."""
        empty = nn.Parameter(torch.empty(0, device=next(self.buffers()).device), requires_grad=False)
        self.register_parameter(EMPTY_PARAMETER, empty if holds else None)

    def size_of(self, x: Tensor) -> tuple[int, ...]:
        """The spatial size of an input."""
        if (axis := self.window.channel_axis(x)) < 0 or x.shape[axis] != self.channels:
            raise TabConvError(f"A converted layer with {self.channels} input channels got the shape {list(x.shape)}.")
        return self.window.size_of(x)

    def forward(self, x: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():  # it cannot follow a tensor into native code
            return torch.compiler.disable(ConvertedLayer.forward)(self, x)
        if not isinstance(x, Tensor) or not x.is_floating_point():
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TabConvError(f"A converted layer got {kind}. Pass a float tensor, scaled as for the original.")
        # Otherwise an output that could go straight to NumPy would come to need `detach`.
        if torch.is_grad_enabled() and (self.training or (self.before_exact_end and x.requires_grad)):
            return _WarnsInBackward.apply(self, x.detach().requires_grad_())
        return self._computed(x)

    def _computed(self, x: Tensor) -> Tensor:
        backend = backend_for(x.device, self.training)
        call = None if backend == "torch" else self._native_call(x, backend)
        out = call.run(x) if call else self.in_pytorch(x.detach())
        if is_finite(x):
            return out
        # Quantising turns NaN into an ordinary number, so an image (or vector) with one gets NaN for all its outputs.
        axes = tuple(range(self.window.channel_axis(x), x.ndim))
        return out.masked_fill_(~x.isfinite().all(axes, keepdim=True), torch.nan)

    def _native_call(self, x: Tensor, backend: str) -> "_NativeCall | None":
        """At batch 1, Python would otherwise take most of the time."""
        modules = filter(None, (self, *self._modules.values()))
        now = stamp(*(tensor for module in modules for tensor in module._buffers.values() if tensor is not None))
        calls, key = _calls.setdefault(self, {}), (x.shape, x.stride(), x.dtype, backend, self.relu)
        if (known := calls.get(key)) is None or known[0] != now:
            if len(calls) >= SHAPES_KEPT:
                calls.clear()
            known = calls[key] = now, _NativeCall.of(self, x, backend)
        return known[1]

    def _save_to_state_dict(self, destination: Any, prefix: str, *more: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *more)
        destination.pop(prefix + EMPTY_PARAMETER, None)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *more: Any) -> None:
        if (empty := self._parameters.get(EMPTY_PARAMETER)) is not None:
            state_dict = state_dict | {prefix + EMPTY_PARAMETER: empty}
        super()._load_from_state_dict(state_dict, prefix, *more)


class _WarnsInBackward(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, layer: ConvertedLayer, x: Tensor) -> Tensor:
        return layer._computed(x).detach()  # a view could not be changed in place

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, None]:
        warnings.warn(
            "The backward pass stops at a converted layer, so only the exact layers around it can learn. To train "
            "through the tables, use net = tabconv_pl.trainable(model, images), and afterwards tabconv_pl.freeze(net).",
            stacklevel=1,
        )
        return None, None


class _NativeCall(NamedTuple):
    program: Any
    images: int
    shape: tuple[int, ...]  # of the output
    strides: tuple[int, ...]

    @classmethod
    def of(cls, layer: ConvertedLayer, x: Tensor, backend: str) -> "_NativeCall | None":
        """None if no program takes this layer or this input."""
        window, size, axis = layer.window, layer.size_of(x), layer.window.channel_axis(x)
        dense = x.is_contiguous() or x.movedim(axis, -1).is_contiguous()
        if layer.handler.lack(layer) or not (dense and x.dtype == torch.float32 and x.numel()):
            return None
        graph, images, output_size = Graph(1), prod(x.shape[:axis]), window.output_size(size)
        if min(output_size, default=1) < 1:
            raise TabConvError(f"An input of size {size} is smaller than the kernel {window.kernel}. Use a larger one.")
        out = window.image(torch.empty(images, prod(output_size), layer.outputs, device="meta"), x)
        whole = graph.ending_in([layer.handler.lower(layer, graph, 0)])
        program = executable(whole, [Port(x.shape[axis:], not x.is_contiguous())], [not out.is_contiguous()], backend)
        return cls(program, images, tuple(out.shape), out.stride())

    def run(self, x: Tensor) -> Tensor:
        out = torch.empty_strided(self.shape, self.strides, dtype=torch.float32, device="cpu")
        arrays = [(x.detach() if x.requires_grad else x).numpy(), out.numpy()]
        self.program.run(arrays, self.images, torch.get_num_threads())
        return out


_calls: WeakKeyDictionary[ConvertedLayer, dict[Any, tuple[object, _NativeCall | None]]] = WeakKeyDictionary()


def is_finite(x: Tensor) -> bool:
    if x.is_cpu and x.dtype == torch.float32 and x.layout == torch.strided:  # quicker, and it starts no threads
        return bool(np.isfinite((x.detach() if x.requires_grad else x).numpy()).all())
    return not x.is_floating_point() or x.layout != torch.strided or bool(x.isfinite().all())
