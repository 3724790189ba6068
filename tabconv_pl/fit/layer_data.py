"""What one layer is fitted on: its weights, and the inputs that the layers before it now give."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.calibration.spool import Spool
from tabconv_pl.calibration.statistics import Moments, RowSample, require_finite, seed_for
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import Layout
from tabconv_pl.network.probe import ProbedLayer
from tabconv_pl.support import ranks

LARGEST_GAIN = 2  # an output that has lost more than that is mostly error, which a gain would only amplify


@dataclass(frozen=True)
class LayerData:
    name: str
    calibration: Calibration
    inputs: Spool
    targets: Spool | None  # its outputs in the original network, if its kind has asked for them

    @property
    def layer(self) -> ProbedLayer:
        return self.calibration.probed.layer(self.name)

    @property
    def seed(self) -> int:
        """One of its own keeps a layer's result independent of which other layers are converted."""
        return seed_for(self.calibration.seed, self.name)

    def weights(self, layout: Layout) -> tuple[Tensor, Tensor]:
        """The matrix [taps, width, C_out] and the bias [C_out]."""
        return layout.matrix(self.layer.module.weight.detach()), self.bias

    @property
    def bias(self) -> Tensor:
        weight, bias = self.layer.module.weight, self.layer.module.bias
        return weight.new_zeros(len(weight)) if bias is None else bias.detach()

    def sample(self, layout: Layout, count: int) -> Tensor:
        """About so many rows [count, width] of the inputs."""
        shares = self.calibration.images.shares
        sample = RowSample(count + len(shares), layout.width, self.layer.module.weight.device, self.seed)
        for x, share in zip(self.inputs, shares, strict=True):
            if x is not None:
                require_finite(x, self.name)
                sample.add(layout.rows(x).flatten(0, 1), count * share.fraction, share.number)
        if not len(rows := sample.rows()):
            raise TabConvError(f"No calibration image reaches {self.name} in the table model. Pass more images.")
        return rows

    def extremes(self, layout: Layout) -> Tensor:
        """[2, width]: the least and the largest of all inputs, which a sample misses."""
        own = [torch.stack(layout.rows(x).flatten(0, 1).aminmax(dim=0)).cpu() for x in self.inputs if x is not None]
        return torch.stack(torch.cat(ranks.gathered(own)).aminmax(dim=0)).to(self.layer.module.weight.device)

    def metric(self, layout: Layout, variance: Tensor, weigh_channels: bool) -> Tensor:
        """[width]: what a squared error in each value costs. That is its sensitivity, or else the diagonal of WᵀW."""
        if not weigh_channels:
            return normalised(variance.new_ones(layout.width), variance)
        if layout.name == "pixel" and self.name in self.calibration.sensitivities:
            return normalised(self.calibration.sensitivities[self.name], variance)
        in_image = (layout.sources(self.layer.input_shape[1:]) >= 0).float().mean(0).to(variance.device)
        return normalised(in_image @ self.weights(layout)[0].square().sum(2), variance)

    def matched(self, layer: nn.Module, matrix: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The weights [..., C_out] and bias of a converted layer, changed to give each output the original's moments.

        It measures that layer, so the bias also takes up what rounding its weights and entries adds.
        """
        moments = Moments(self.layer.module)
        for x in self.calibration.images.for_matching(self.inputs):
            if x is not None:
                moments.add(layer(x))
        wanted = self.calibration.output_moments[self.name]
        (mean, deviation), (wanted_mean, wanted_deviation) = moments.mean_and_deviation(), wanted.mean_and_deviation()
        gain = (wanted_deviation / deviation).nan_to_num(1, 1).clamp(1 / LARGEST_GAIN, LARGEST_GAIN)
        shift = (wanted_mean - gain * mean).nan_to_num(0)
        return matrix * gain.float().to(matrix.device), (bias.cpu() * gain + shift).float().to(bias.device)


def normalised(metric: Tensor, variance: Tensor) -> Tensor:
    """Positive, with a mean of about 1. The floor is lower for a channel so large that it would outweigh others."""
    metric = metric / metric.mean().clamp(min=1e-30)
    harmless = (metric * variance).mean() / variance / 100
    return metric.maximum(harmless.nan_to_num(1).clamp(1e-30, 1e-4))
