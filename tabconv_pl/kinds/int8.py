"""The kind that keeps its products, in integers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tabconv_pl.config import TabConvConfig
from tabconv_pl.fit.layer_data import LayerData
from tabconv_pl.fit.rounding import ORDERED_WITHIN, Ranges, Rounding, Segment, ordered_by_zeros
from tabconv_pl.kernels.graph import Graph
from tabconv_pl.kernels.reference import levels_of
from tabconv_pl.kinds.base import Converted, Cost, Reason, costs_on
from tabconv_pl.layers import ConvertedLayer, Layout, Window
from tabconv_pl.network.checks import Obstacle
from tabconv_pl.network.probe import ProbedLayer
from tabconv_pl.runtime.backends import target_named
from tabconv_pl.support.machine import as_float64

SAMPLE_ROWS = 8192
HEADROOM = 2  # times the largest input, where pictures are few: others will take many a channel further
MOST_INPUTS = {8: 1 << 16, 7: 1 << 17}  # to one output, by their bits, so that its sum fits in 32 bits
NARROW_WEIGHT = 64  # four products of that and 7 bits fit in 16


class Int8Layer(ConvertedLayer):
    """Round each input to a level, subtract its zero point, multiply by any int8 weights, and add exactly.

    Attributes:
        matrix: int8 [taps, C_in / groups, C_out].
        input_scales: [C_in], levels for one unit of each input.
        zeros: uint8 [C_in], the zero points.
        order: int32 [C_in], the channels in pairs and fours that tend to be zero together. It changes only the speed.
        scale, bias: [C_out], from a sum to an output.
        input_bits: Of a level: 8, or 7.
        density: The share of the pairs that are expected not to be zero. The engine picks its kernel by it.
    """

    matrix: Tensor
    input_scales: Tensor
    zeros: Tensor
    order: Tensor
    scale: Tensor
    bias: Tensor

    def __init__(self, window: Window, input_bits: int, density: float, **tensors: Tensor) -> None:
        (channels,), (_, _, outputs) = tensors["input_scales"].shape, tensors["matrix"].shape
        names = ("matrix", "input_scales", "zeros", "order", "scale", "bias")
        super().__init__(window, channels, outputs, **{name: tensors[name] for name in names})
        self.input_bits, self.density = input_bits, float(density)
        if not self._is_sound():
            raise ValueError("its tensors do not fit each other")

    @property
    def groups(self) -> int:
        return self.channels // self.matrix.shape[1]

    def in_pytorch(self, x: Tensor) -> Tensor:
        spread = (-1, *[1] * len(self.size_of(x)))
        zeros = self.zeros.float().view(spread)
        levels = levels_of(x.float(), self.input_scales.view(spread), zeros, self.input_bits) - zeros
        # In float64 the sums are exact, but ONNX Runtime has no such convolution.
        widened = Tensor.float if torch.compiler.is_compiling() else as_float64
        sums = self.window.convolve(widened(levels), widened(self.window.as_weight(self.matrix)), None)
        out = (sums.float().to(x.device) * self.scale.view(spread) + self.bias.view(spread)).to(x.dtype)
        return out.contiguous() if x.is_contiguous() else out

    def dense_weight(self) -> Tensor:
        return self.window.as_weight(self.matrix * by_weight(self.input_scales, self.matrix) * self.scale)

    def fold(self, factor: Tensor, offset: Tensor) -> None:
        """Take in a factor and an offset for each output."""
        self.scale, self.bias = self.scale * factor, self.bias * factor + offset

    def terms_added(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.zeros.any() or self.input_bits > 7 or self.groups > 1:
            return None
        levels = levels_of(self.window.pixels(x.float()), self.input_scales, self.zeros, self.input_bits)
        return _used_pairs(levels, self.order), self.window.sources(self.size_of(x))

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.outputs}, kernel={self.window.kernel}, input_bits={self.input_bits}"

    def _is_sound(self) -> bool:
        inputs, outputs, each = (self.channels,), (self.outputs,), self.matrix.shape[1]
        wanted = [(torch.int8, (self.window.taps, each, *outputs)), (torch.float32, inputs), (torch.uint8, inputs)]
        wanted += [(torch.int32, inputs), (torch.float32, outputs), (torch.float32, outputs)]
        channels = torch.arange(self.channels, device=self.matrix.device)
        return (
            self.matrix.numel() > 0
            and self.channels % each == 0 < self.groups <= (self.outputs if self.window.kernel else 1)
            and self.outputs % self.groups == 0
            and [(tensor.dtype, tensor.shape) for tensor in self.buffers()] == wanted
            and self.input_bits in MOST_INPUTS
            and int(self.zeros.max()) < 1 << self.input_bits
            and channels.equal(self.order.sort().values.long())
            and (channels // ORDERED_WITHIN).equal(self.order.long() // ORDERED_WITHIN)
        )


@dataclass(frozen=True, kw_only=True)
class Int8(Converted):
    name = "int8"
    layer_type = Int8Layer

    ranges: Ranges = field(default_factory=Ranges)
    weigh_channels: bool = True
    match_outputs: bool = True

    @classmethod
    def of(
        cls, layer: ProbedLayer, config: TabConvConfig, reason: Reason | Obstacle, narrow: bool | None = None
    ) -> Self | None:
        """None if the layer cannot be int8. By default its ranges are narrow where the target has no dot product."""
        inputs, target = layer.module.weight[0].numel(), target_named(config.target)
        if inputs > MOST_INPUTS[7]:
            return None
        ranges = Ranges(8 if inputs <= MOST_INPUTS[8] else 7)
        is_depthwise = layer.groups > 1 and layer.groups == layer.outputs == layer.input_shape[0]
        if target and not is_depthwise and (not target.dot_product if narrow is None else narrow):
            top = Ranges.top_signed_weight if target.dot_product else NARROW_WEIGHT
            segment = Segment(*costs_on(target, layer).segment) if layer.groups == 1 else None
            ranges = Ranges(7, top, segment, winograd=layer.groups == 1 and suits_winograd(Window.of(layer.module)))
        return cls(reason=reason, ranges=ranges, weigh_channels=config.weigh_channels, match_outputs=bool(config.refit))

    def unclipped(self) -> Self:
        return replace(self, ranges=replace(self.ranges, clips=False))

    def cost(self, layer: ProbedLayer, density: float = 1.0) -> Cost:
        inputs = layer.module.weight[0].numel()
        size = inputs * layer.outputs + 9 * layer.input_shape[0] + 8 * layer.outputs
        return Cost(_operations(layer, inputs, density), size)

    def cycles(self, costs: Any, layer: ProbedLayer, density: float, signed: bool) -> float:
        top_weight = self.ranges.top_signed_weight if signed else Ranges.top_signed_weight
        return costs.int8(self.ranges.input_bits, top_weight, signed or layer.groups > 1, density) / layer.groups

    @staticmethod
    def measured(layer: ProbedLayer, density: float) -> dict[str, Any]:
        mean, worst = (_operations(layer, layer.module.matrix[..., 0].numel(), x) // layer.images for x in (density, 1))
        return {"int8": True, "density": density, "operations": mean, "worst_operations": worst}

    def fit(self, data: LayerData) -> tuple[Int8Layer, None]:
        layout, bits = Layout.of(data.layer.module, "pixel"), self.ranges.input_bits
        weight, rows = data.layer.module.weight.detach(), data.sample(layout, SAMPLE_ROWS)
        if not self.ranges.clips:
            rows = torch.cat([rows, data.extremes(layout) * (HEADROOM if data.calibration.certainty < 1 else 1)])
        metric = data.metric(layout, rows.var(0, correction=0), self.weigh_channels)
        rounding = Rounding(weight, rows, metric, self.ranges, data.name in data.calibration.probed.never_negative)
        scales, zeros = rounding.best_scales()
        (weights, steps), levels = rounding.weights(layout.window, scales), levels_of(rows, scales, zeros, bits)
        tensors = {"matrix": weights, "input_scales": scales, "zeros": zeros, "order": ordered_by_zeros(levels == 0)}
        density = round(float(_used_pairs(levels, tensors["order"]).float().mean()), 2)
        layer = Int8Layer(layout.window, bits, density, **tensors, scale=steps, bias=data.bias.clone()).eval()
        if self.match_outputs:
            layer.scale, layer.bias = data.matched(layer, layer.scale, layer.bias)
        return layer, None

    @staticmethod
    def describe(layer: Int8Layer) -> dict[str, Any]:
        return {"input_bits": layer.input_bits, "density": layer.density}

    @staticmethod
    def restore(window: Window, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Int8Layer:
        return Int8Layer(window, description["input_bits"], description["density"], **tensors)

    @staticmethod
    def lower(layer: Int8Layer, graph: Graph, x: int, compact: bool = False) -> int:
        tensors = {"matrix": layer.matrix, "scales": layer.input_scales, "zeros": layer.zeros, "order": layer.order}
        sums = graph.add("int8", x, **layer.window.attributes(), **tensors, **Int8.describe(layer))
        return graph.affine(sums, layer.scale, layer.bias)


def by_weight(inputs: Tensor, matrix: Tensor) -> Tensor:
    """[C_in] to [C_in / groups, C_out]: the input that each weight of a tap of the `matrix` multiplies."""
    groups = len(inputs) // matrix.shape[1]
    return inputs.view(groups, -1).T.repeat_interleave(matrix.shape[2] // groups, 1)


def suits_winograd(window: Window) -> bool:
    return (window.kernel[-1:], window.stride[-1:], window.dilation[-1:]) == ((3,), (1,), (1,))


def _used_pairs(levels: Tensor, order: Tensor) -> Tensor:
    """[..., C_in] to bool [..., pairs]: those that are not both zero."""
    used = pad((levels != 0)[..., order], (0, len(order) % 2))
    return used[..., 0::2] | used[..., 1::2]


def _operations(layer: ProbedLayer, inputs: int, density: float) -> int:
    """Each input is scaled, shifted and held to both ends. Each output has so many `inputs`."""
    return 4 * layer.usage.input_values + round(layer.usage.output_values * (2 * inputs * density + 1))
