"""Estimate the KL divergence that a table would add, without fitting it."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert import channels
from tabconv_pl.convert.sensitivity import Slope
from tabconv_pl.encoders import Codebook, KMeans
from tabconv_pl.encoders.buckets import bucket_sums
from tabconv_pl.layers import Layout, Window
from tabconv_pl.layers.table import BYTE_SUM_GROUPS, int8_step

FIT_ROWS_PER_PROTOTYPE = 32
ITERATIONS = 5  # within a few percent of k-means' final error
COHERENCE_ROWS = 4096
UNMEASURED_HARM = 0.05  # what losing a layer's whole input is taken to cost where no gradient tells


class DamageModel:
    """Quantises the block of a layer's channels that matters most, and lets it stand for them all."""

    def __init__(self, layer: Any, rows: Tensor, sensitivity: Tensor | None, slope: Slope | None) -> None:
        matrix, variance = Layout.of(layer, "pixel").matrix(layer.weight.detach()), rows.var(0, correction=0)
        metric = matrix.square().sum((0, 2)) if sensitivity is None else sensitivity
        self.harm = UNMEASURED_HARM if sensitivity is None else float(metric @ variance)
        harms = torch.stack([block.sum() for block in (metric * variance).split(channels.BLOCK)])
        start = channels.BLOCK * int(harms.argmax())
        block = slice(start, start + channels.BLOCK)
        self.fit_rows, self.test_rows = rows[: len(rows) // 2, block], rows[len(rows) // 2 :, block]
        self.metric, self.variance = channels.normalised(metric[block]), variance[block]
        self.matrix = matrix[:, block, : channels.BLOCK]
        self.slope = None
        if slope is not None and (pixels := slope.inputs.shape[1]) > 1:
            inputs, gradient = (x[: max(COHERENCE_ROWS // pixels, 4), :, block] for x in slope)
            # Every image counts alike, or a few uncertain ones would decide.
            self.slope = Slope(inputs, normalize(gradient.flatten(1)).view(gradient.shape))

    def damages(self, v: int, k: int, widths: list[str], config: TabConvConfig, seed: int) -> list[float]:
        """For each entry type."""
        layout = Layout("pixel", Window(), len(self.metric), len(self.metric) // v)
        if config.balance_channels:
            layout = channels.balanced(layout, self.metric * self.variance)
        sample = self.fit_rows[:: max(len(self.fit_rows) // (FIT_ROWS_PER_PROTOTYPE * max(k, 16)), 1)]
        encoder = KMeans(ITERATIONS) if config.make_encoder() == KMeans() else config.make_encoder()
        codebook = encoder.fit(layout.split(sample), k, layout.split(self.metric), seed)
        errors = _errors(layout, codebook, self.test_rows).square().mean(0)
        missed = _share(self.metric @ errors, self.metric @ self.variance) * self._coherence(layout, codebook)
        return [self.harm * (missed + self._rounding(layout, codebook, entries)) for entries in widths]

    def _coherence(self, layout: Layout, codebook: Codebook) -> float:
        """Like pixels get like errors, and pooling adds those up: how much worse that is than independent errors."""
        if self.slope is None:
            return 1.0
        effects = self.slope.gradient * _errors(layout, codebook, self.slope.inputs)
        return max(_share(effects.sum(1).square().sum(), effects.square().sum()), 1.0)

    def _rounding(self, layout: Layout, codebook: Codebook, entries: str) -> float:
        """The error of rounded entries, as a share of the variance of the output."""
        if entries == "float32":
            return 0.0
        table = codebook.tabulate(layout.split(self.matrix.mT).movedim(1, -1))
        step, rows = int8_step(table, BYTE_SUM_GROUPS[entries]), layout.split(self.test_rows[:512])
        use = bucket_sums(rows, codebook.coder(rows), table.shape[2])[1] / len(rows)
        noise = (((table / step).round() * step - table).square() * use).sum()
        return _share(noise, self.matrix.square().sum((0, 2)) @ self.variance)


def _errors(layout: Layout, codebook: Codebook, values: Tensor) -> Tensor:
    rows = layout.split(values.flatten(0, -2))
    return layout.join(codebook.decode(codebook.coder(rows)) - rows).view(values.shape)


def _share(part: Tensor, whole: Tensor) -> float:
    return float(part / whole.clamp(min=1e-30))
