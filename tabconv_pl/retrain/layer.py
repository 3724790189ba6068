"""What every trainable layer does: it gives its converted layer's values, and a dense layer's gradients."""

from abc import ABC, abstractmethod
from copy import deepcopy
from itertools import chain
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from tabconv_pl.kernels.graph import stamp
from tabconv_pl.layers import ConvertedLayer, DenseLayer, Window
from tabconv_pl.network.modules import no_grad_or_autocast, pass_on_attributes
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts
from tabconv_pl.retrain.steady import SteadyOutput


class Weights(NamedTuple):
    """What a trainable layer starts from. `bn` is the batch norm after it, which is folded in only for inference."""

    weight: nn.Parameter
    bias: nn.Parameter | None
    bn: Any = None


class TrainableLayer(nn.Module, ABC):
    """Each step converts the weights anew. Gradients pass straight through that, and through the inputs' rounding."""

    weight: Tensor
    bias: Tensor | None

    def __init__(self, window: Window, weights: Weights, relu: bool) -> None:
        super().__init__()
        self.window, self.relu = window, relu
        self.register_parameter("weight", weights.weight)
        self.register_parameter("bias", weights.bias)
        self.bn: Any = weights.bn
        self.steady: SteadyOutput | None = None  # what retraining puts in a batch norm's place
        self._attributes: dict[str, Any] = {}

    @abstractmethod
    def converted(self, weight: Tensor, bias: Tensor) -> Any:
        """The layer for these weights. It must have `fold`."""

    @abstractmethod
    def rounded(self, layer: Any, x: Tensor) -> Tensor:
        """What the converted layer takes `x` for. In training mode, its ranges or prototypes then follow `x`."""

    def note_gradient(self, gradient: Tensor) -> None:
        """That of its input, in training mode."""

    @no_grad_or_autocast()
    def frozen(self) -> nn.Module:
        """The layer that this one stands for in eval mode."""
        layer = self._converted(folded=True)
        if isinstance(layer, ConvertedLayer):
            layer.relu = self.relu
        vars(layer).update({name: value for name, value in self._attributes.items() if not hasattr(layer, name)})
        return layer

    def stand_in_for(self, layer: nn.Module) -> "TrainableLayer":
        """Take over the attributes that other code may read, such as `out_channels`."""
        pass_on_attributes(layer, holder := nn.Module())
        self._attributes = {name: value for name, value in vars(holder).items() if not hasattr(self, name)}
        vars(self).update(self._attributes)
        return self

    @torch.compiler.disable
    def forward(self, x: Tensor) -> Tensor:
        norm = self.bn or self.steady
        measures = norm is not None and norm.training
        if not (self.training or measures or torch.is_grad_enabled()):
            return self._kept()(x)
        _frozen.pop(self, None)
        with no_grad_or_autocast():
            layer, given = self._converted(folded=not measures), x.detach().float()
            value, rounded = layer(given), self.rounded(layer, given)
        out = self._dense(x := _with_value(x.clone(), rounded))
        if self.training and x.requires_grad:
            x.register_hook(self.note_gradient)
        out = self._normalised(_with_value(out, value)) if measures else _with_value(self._normalised(out), value)
        return out.clamp(min=0) if self.relu else out  # unlike relu, it survives a later in-place operation

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {len(self.weight)}, kernel={self.window.kernel}, relu={self.relu}"

    def _dense(self, x: Tensor) -> Tensor:
        with TinyMapsAsProducts():
            out = self.window.convolve(x, self.weight, self.bias)
        return out.contiguous() if x.is_contiguous() and x.stride(self.window.channel_axis(x)) != 1 else out

    def _normalised(self, x: Tensor) -> Tensor:
        if self.steady:
            axis = self.window.channel_axis(x)
            out = self.steady(x.movedim(axis, -1)).movedim(-1, axis)
            return out.contiguous() if x.is_contiguous() else out
        return self.bn(x) if self.bn else x

    def _converted(self, folded: bool) -> Any:
        weight = self.weight.detach().float()
        layer = self.converted(
            weight, weight.new_zeros(len(weight)) if self.bias is None else self.bias.detach().float()
        )
        if folded and (self.bn or self.steady):
            layer.fold(*(self.steady.folded() if self.steady else factor_and_offset(self.bn)))
        return layer

    def _kept(self) -> nn.Module:
        """So that validation converts the weights once."""
        now = stamp(*chain(self.parameters(), self.buffers()))
        if self not in _frozen or _frozen[self][0] != now:
            _frozen[self] = now, self.frozen()
        return _frozen[self][1]


class TrainableExact(TrainableLayer):
    """An exact layer, with the batch norm that the table model has folded into it."""

    def __init__(self, folded: DenseLayer, weights: Weights) -> None:
        super().__init__(Window.of(folded), weights, relu=False)
        self._empty = [deepcopy(folded).to("meta")]  # in a list, since it is no submodule

    def forward(self, x: Tensor) -> Tensor:
        return self.bn(self._dense(x)) if self.bn.training else super().forward(x)

    def converted(self, weight: Tensor, bias: Tensor) -> Any:
        layer = deepcopy(self._empty[0])
        layer.weight, layer.bias = nn.Parameter(weight), nn.Parameter(bias)
        return layer

    def rounded(self, layer: Any, x: Tensor) -> Tensor:
        return x

    def _converted(self, folded: bool) -> Any:
        (factor, offset), weight = factor_and_offset(self.bn), self.weight.detach().float()
        bias = offset if self.bias is None else self.bias.detach() * factor + offset
        return self.converted(weight * factor.view(-1, *[1] * (weight.ndim - 1)), bias)


class FrozenLayer(nn.Module):
    """It learns nothing, and passes gradients straight through its rounding to the layers before it."""

    def __init__(self, layer: ConvertedLayer) -> None:
        super().__init__()
        self.layer = layer
        layer.hold_empty_parameter(False)

    def forward(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            value = self.layer.eval()(x)
        return _with_value(self.layer.window.convolve(x, self.layer.dense_weight().to(x.dtype), None), value)

    def frozen(self) -> nn.Module:
        return deepcopy(self.layer)


_frozen: WeakKeyDictionary[TrainableLayer, tuple[object, nn.Module]] = WeakKeyDictionary()


def factor_and_offset(bn: Any) -> tuple[Tensor, Tensor]:
    """What a batch norm applies at inference."""
    gain, shift = (1, 0) if bn.weight is None else (bn.weight.detach().float(), bn.bias.detach().float())
    factor = gain * (bn.running_var.float() + bn.eps).rsqrt()
    return factor, shift - factor * bn.running_mean.float()


def _with_value(x: Tensor, value: Tensor) -> Tensor:
    """`x` keeps its gradient. Nothing may have saved it for the backward pass."""
    x.detach().copy_(value)
    return x
