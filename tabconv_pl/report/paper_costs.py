"""The paper's table of five ways to compute a convolution, for one layer or summed over a network."""

from dataclasses import dataclass
from math import prod
from typing import Any

from torch import nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.kinds.table import as_the_paper_counts
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.network.probe import probe

ENTRY_BYTES = 4

Costs = dict[str, tuple[float, float]]  # method → operations, bytes


@dataclass(frozen=True)
class LayerShape:
    """A square convolution. The defaults are the paper's example.

    Attributes:
        size: H = W, the side of the input.
        kernel: F.
        padding: P.
        stride: T.
        c_in: Input channels.
        c_out: Output channels.
        floor: Round the output's side down, as a real layer does. The paper's example does not.
    """

    size: int = 32
    kernel: int = 7
    padding: int = 3
    stride: int = 2
    c_in: int = 3
    c_out: int = 64
    floor: bool = True

    def __post_init__(self) -> None:
        positive = min(self.size, self.kernel, self.stride, self.c_in, self.c_out) > 0
        if not (positive and self.padding >= 0 and self.kernel <= self.size + 2 * self.padding):
            raise TabConvError(f"{self} is impossible. Use positive sizes and a kernel that fits the padded input.")

    @property
    def positions(self) -> float:
        steps = (self.size - self.kernel + 2 * self.padding) / self.stride
        return ((int(steps) if self.floor else steps) + 1) ** 2


@dataclass(frozen=True)
class CostModel:
    s: int
    k: int
    alpha: float

    def __post_init__(self) -> None:
        if self.s < 1 or self.k < 2 or not 0 <= self.alpha <= 1:
            raise TabConvError(f"{self} is impossible. Use S ≥ 1, K ≥ 2 and alpha from 0 to 1.")

    def of_layer(self, layer: LayerShape) -> Costs:
        return self._costs(layer.positions, layer.kernel**2, layer.c_in, layer.c_out)

    @no_grad_or_autocast()
    def of_network(self, model: nn.Module, example: Any) -> Costs:
        """For one image. A linear layer counts as a 1×1 convolution."""
        network = working_copy(model)
        found, layers = probe(network, example), []
        for name in found.layers:
            layer = found.layer(network, name)
            c_out, c_in, *kernel = layer.module.weight.shape
            positions = layer.multiply_accumulates / (c_out * c_in * prod(kernel))
            layers.append(self._costs(positions / found.images, prod(kernel), c_in, c_out))
        return {method: (sum(x[method][0] for x in layers), sum(x[method][1] for x in layers)) for method in layers[0]}

    def _costs(self, positions: float, taps: int, c_in: int, c_out: int) -> Costs:
        dense = (c_out * positions * (2 * taps * c_in - 1), c_in * c_out * taps * ENTRY_BYTES)
        share = self.alpha**2
        fft = (
            c_out * positions * ((1 - share) * c_in + share * (c_in / 2 + 13 * c_out / 16)),
            (1 - share) * dense[1] + share * c_out * ENTRY_BYTES * (c_in / 2 + 3 * c_out / 2),
        )
        tables = as_the_paper_counts(positions, c_out, self.s, self.k, ENTRY_BYTES)
        return {"im2col": dense, "kn2row": dense, "Toeplitz": dense, "FFT": fft, "TabConv": tables}
