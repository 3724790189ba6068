"""A table kept as its two factors, prototypes and weights, so that every entry learns from every image."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tabconv_pl.kinds.table import TableLayer, Unrounded
from tabconv_pl.layers import Layout
from tabconv_pl.layers.entries import Factors, is_factored
from tabconv_pl.retrain.codebook import RunningCodebook
from tabconv_pl.retrain.layer import TrainableLayer, Weights

STEPS_TO_NEW_MULTIPLIERS = 256


class TrainableTable(TrainableLayer):
    """If it `weighs_channels`, their gradients tell the encoder which matter now.

    The order of its channels is in its state dict, since that depends on the calibration images.
    """

    def __init__(self, table: TableLayer, start: Unrounded, weights: Weights, weighs_channels: bool = False) -> None:
        super().__init__(table.window, weights, table.relu)
        self.weighs_channels = weighs_channels and table.layout.name == "pixel"
        self._layout, self.entries, self.codebook = table.layout, start.entries, RunningCodebook(start.codebook)
        self.register_buffer(
            "order", torch.tensor(table.layout.order or (), dtype=torch.int32, device=table.table.device)
        )
        self.codebook.register_buffer("multipliers", self._best_multipliers())

    @property
    def layout(self) -> Layout:
        """Loading, and DDP's start, may have changed the order."""
        return replace(self._layout, order=tuple(self.get_buffer("order").tolist()) or None)

    def converted(self, weight: Tensor, bias: Tensor) -> TableLayer:
        multipliers: Any = self.codebook.multipliers
        return TableLayer.tabulate(
            self.layout, self.codebook.now(), self.layout.matrix(weight), bias, self.entries, multipliers
        )

    def rounded(self, layer: TableLayer, x: Tensor) -> Tensor:
        codebook, rows = self.codebook.now(), self.layout.rows(x)
        subvectors = self.layout.split(rows).flatten(0, 1)
        decoded = codebook.decode(codes := codebook.coder(subvectors))
        if self.training:
            self.codebook.follow(subvectors, codes, decoded)
            if self.codebook.steps % STEPS_TO_NEW_MULTIPLIERS == 0:
                self.codebook.multipliers = self._best_multipliers()  # type: ignore[assignment]
        if self.layout.name != "pixel":  # each patch has its own version of a pixel, so the pixel stands for them all
            return x
        axis = self.window.channel_axis(x)
        return self.layout.join(decoded).view(x.movedim(axis, -1).shape).movedim(-1, axis)

    def note_gradient(self, gradient: Tensor) -> None:
        if self.weighs_channels:
            pixels = self.window.pixels(gradient.detach().float()).flatten(0, 1)
            self.codebook.weigh(self.layout.split(pixels.square().mean(0)))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, V={self.layout.v}, K={self.codebook.use.shape[1]}, entries={self.entries}"

    def _best_multipliers(self) -> Tensor | None:
        if not is_factored(codebook := self.codebook.now(), self.entries):
            return None
        weights = self.layout.weights(self.layout.matrix(self.weight.detach().float()))
        return Factors.of(codebook, weights)[0].multipliers
