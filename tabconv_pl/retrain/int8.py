"""An int8 layer whose weights learn in float32, while the ranges of its inputs follow the data."""

import torch
from torch import Tensor

from tabconv_pl.fit.rounding import largest_weights, rounded_weights
from tabconv_pl.kernels.reference import levels_of
from tabconv_pl.kinds.int8 import NARROW_WEIGHT, Int8Layer, by_weight, suits_winograd
from tabconv_pl.layers.base import KeepsTypes
from tabconv_pl.retrain.layer import TrainableLayer, Weights
from tabconv_pl.support import ranks

SHRINKING = 1e-3  # of a range at each step, toward that batch's. It grows at once


class RunningRanges(KeepsTypes):
    """`ends` [2, C_in] is how far the inputs reach below and above zero, and `tops` [C_out] the weights in steps."""

    ends: Tensor
    tops: Tensor
    order: Tensor

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.clone())

    def follow(self, pixels: Tensor) -> None:
        low, high = pixels.aminmax(dim=0)
        with ranks.together():
            seen = ranks.largest(torch.stack([-low, high]).nan_to_num(0, 0, 0).clamp(min=0))
        self.ends.copy_(seen.maximum(self.ends.lerp(seen, SHRINKING)))


class TrainableInt8(TrainableLayer):
    """It uses as much of the format's range as the layer that it starts from, and so suits the same kernels."""

    def __init__(self, layer: Int8Layer, weights: Weights) -> None:
        super().__init__(layer.window, weights, relu=False)
        self.bits, self.density = layer.input_bits, layer.density
        self.top_weight = NARROW_WEIGHT if layer.matrix.abs().max() <= NARROW_WEIGHT else 127
        self.winograd = self.bits == 7 and layer.groups == 1 and suits_winograd(layer.window)
        ends = torch.stack([layer.zeros, (1 << self.bits) - 1 - layer.zeros]) / layer.input_scales
        tops = self._sizes(layer.matrix.float())
        self.ranges = RunningRanges(ends=ends, tops=tops.where(tops > 0, self.top_weight), order=layer.order)

    def converted(self, weight: Tensor, bias: Tensor) -> Int8Layer:
        scales = ((1 << self.bits) - 1) / self.ranges.ends.sum(0).clamp(min=1e-20)
        zeros = (self.ranges.ends[0] * scales).round().to(torch.uint8)
        matrix = weight.reshape(*weight.shape[:2], -1).permute(2, 1, 0)
        matrix = matrix / by_weight(scales, matrix)
        steps = self._sizes(matrix) / self.ranges.tops
        matrix = rounded_weights(matrix / steps.where(steps > 0, 1), self.window, self.top_weight)
        tensors = {"matrix": matrix, "input_scales": scales, "zeros": zeros, "order": self.ranges.order.clone()}
        return Int8Layer(self.window, self.bits, self.density, **tensors, scale=steps, bias=bias.clone()).eval()

    def rounded(self, layer: Int8Layer, x: Tensor) -> Tensor:
        if self.training and x.numel():
            self.ranges.follow(self.window.pixels(x).flatten(0, 1))
        scales, zeros = (each.view(-1, *[1] * len(self.window.kernel)) for each in (layer.input_scales, layer.zeros))
        return (levels_of(x, scales, zeros, self.bits) - zeros) / scales

    def _sizes(self, matrix: Tensor) -> Tensor:
        return largest_weights(matrix, self.top_weight, self.winograd).amax(0)
