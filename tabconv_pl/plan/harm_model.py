"""Predict a table's harm, the divergence that it would add, without fitting it."""

from functools import cache
from math import log
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tabconv_pl.calibration.sensitivity import InputGradient
from tabconv_pl.config import TabConvConfig
from tabconv_pl.encoders import Codebook, KMeans
from tabconv_pl.fit.layer_data import normalised
from tabconv_pl.layers import Layout, Window
from tabconv_pl.layers.entries import int8_table
from tabconv_pl.layers.layout import BLOCK

FIT_ROWS_PER_PROTOTYPE = 32
ITERATIONS = 5  # within a few percent of k-means' final error
COHERENCE_ROWS = 4096
UNMEASURED_HARM = 0.05  # what losing a layer's whole input is taken to cost where no gradient tells
FITTED_K, SMALL_K = (16, 64), 4  # with a free zero, these two stand for every K but the small


class Prediction(NamedTuple):
    harm: float
    density: float  # the share of its lookups that add a row


class HarmModel:
    """Quantises the block of a layer's channels that matters most, and lets it stand for them all."""

    def __init__(
        self,
        layer: Any,
        rows: Tensor,
        sensitivity: Tensor | None,
        gradient: InputGradient | None,
        config: TabConvConfig,
        seed: int,
    ) -> None:
        self.config, self.seed, self.encoder = config, seed, config.make_encoder()
        self._fitted, self._measured = cache(self._fit), cache(self._measure)
        matrix, variance = Layout.of(layer, "pixel").matrix(layer.weight.detach()), rows.var(0, correction=0)
        metric = matrix.square().sum((0, 2)) if sensitivity is None else sensitivity
        # The harm of losing the layer's whole input.
        self.if_lost = UNMEASURED_HARM if sensitivity is None else float(metric @ variance)
        blocks = torch.stack([block.sum() for block in (metric * variance).split(BLOCK)])
        start = BLOCK * int(blocks.argmax())
        block = slice(start, start + BLOCK)
        self.fit_rows, self.test_rows = rows[:, block].clone().tensor_split([len(rows) // 2])
        self.metric, self.variance = normalised(metric[block], variance[block]), variance[block]
        self.matrix = matrix[:, block, :BLOCK]
        self.zeros = [1 - float(x.count_nonzero()) / x.numel() for x in (rows, rows[:, block])]
        self.gradient = None
        if gradient is not None and (pixels := gradient.inputs.shape[1]) > 1:
            inputs, values = (x[: max(COHERENCE_ROWS // pixels, 4), :, block] for x in gradient)
            # Every image counts alike, or a few uncertain ones would decide.
            self.gradient = InputGradient(inputs.clone(), normalize(values.flatten(1)).view(values.shape))

    def predict(self, v: int, k: int, entries: str) -> Prediction:
        if self.encoder.free_zero and k > SMALL_K:  # FAISS is slow, and each figure follows a power of K
            low, high = (self._measured(v, fitted, entries).clamp(min=1e-20) for fitted in FITTED_K)
            figures = low * (high / low) ** log(k / FITTED_K[0], FITTED_K[1] / FITTED_K[0])
        else:
            figures = self._measured(v, k, entries)
        missed, rounding, density = figures.tolist()
        return Prediction(self.if_lost * (missed + rounding), min(density, 1.0))

    def predict_int8(self) -> float:
        """With all eight bits. The weights' rounding is taken to add as much as the inputs'."""
        rows = self.test_rows
        noise = ((rows.amax(0) - rows.amin(0).clamp(max=0)) / 255).square() / 12 * (rows != 0).float().mean(0)
        return 2 * self.if_lost * _share(self.metric @ noise, self.metric @ self.variance)

    def _measure(self, v: int, k: int, entries: str) -> Tensor:
        """What encoding and what rounding the entries lose, as shares of `if_lost`, and the density."""
        layout, codebook, missed = self._fitted(v, k)
        figures = [missed, self._rounding(layout, codebook, entries), self._density(codebook, v)]
        return torch.tensor(figures, dtype=torch.float64)

    def _fit(self, v: int, k: int) -> tuple[Layout, Codebook, float]:
        layout = Layout("pixel", Window(), len(self.metric), len(self.metric) // v)
        if self.config.balance_channels:
            layout = layout.balanced(self.metric * self.variance)
        every = 1 if self.encoder.free_zero else len(self.fit_rows) // (FIT_ROWS_PER_PROTOTYPE * max(k, 16))
        encoder = KMeans(ITERATIONS) if self.encoder == KMeans() else self.encoder
        sample = layout.split(self.fit_rows[:: max(every, 1)])
        codebook = encoder.fit(sample, k, layout.split(self.metric), self.seed).counted_on(layout.split(self.test_rows))
        errors = _errors(layout, codebook, self.test_rows).square().mean(0)
        missed = _share(self.metric @ errors, self.metric @ self.variance) * self._coherence(layout, codebook)
        return layout, codebook, missed

    def _density(self, codebook: Codebook, v: int) -> float:
        if not self.encoder.free_zero or codebook.use is None:
            return 1.0
        in_layer, in_block = (1 - zeros**v for zeros in self.zeros)
        return float(codebook.use[:, 1:].sum(1).mean()) * in_layer / in_block if in_block else in_layer

    def _coherence(self, layout: Layout, codebook: Codebook) -> float:
        """Like pixels get like errors, and pooling adds those up: how much worse that is than independent errors."""
        if self.gradient is None:
            return 1.0
        effects = self.gradient.values * _errors(layout, codebook, self.gradient.inputs)
        return max(_share(effects.sum(1).square().sum(), effects.square().sum()), 1.0)

    def _rounding(self, layout: Layout, codebook: Codebook, entries: str) -> float:
        """The error of rounded entries, as a share of the variance of the output."""
        if entries == "float32":
            return 0.0
        weights = layout.split(self.matrix.mT).movedim(1, -1)
        table, rows = codebook.tabulate(weights), layout.split(self.test_rows[:512])
        rounded, step, _ = int8_table(codebook, weights, entries)
        use: Any = codebook.counted_on(rows).use
        noise = ((rounded * step - table).square() * use[..., None]).sum()
        return _share(noise, self.matrix.square().sum((0, 2)) @ self.variance)


def _errors(layout: Layout, codebook: Codebook, values: Tensor) -> Tensor:
    rows = layout.split(values.flatten(0, -2))
    return layout.join(codebook.decode(codebook.coder(rows)) - rows).view(values.shape)


def _share(part: Tensor, whole: Tensor) -> float:
    return float(part / whole.clamp(min=1e-30))
