"""Fit the tables one layer after another, each on the inputs that the layers before it now give."""

import zlib
from dataclasses import dataclass
from math import ceil
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.batches import all_finite
from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert.plan import Plan
from tabconv_pl.convert.refit import Regression
from tabconv_pl.convert.replay import replay
from tabconv_pl.convert.spool import Spool
from tabconv_pl.encoders import Codebook
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import Layout, TableLayer
from tabconv_pl.network.modules import replace, twin
from tabconv_pl.progress import track

SAMPLE_ROWS_PER_PROTOTYPE = 256
MAX_SAMPLE_ROWS = 32768  # or two for each prototype, if that is more
REFIT_ROWS_PER_INPUT = 64  # with so many, the regression's own noise is under 2% of the error that it leaves
MIN_REFIT_ROWS = 32768
MAX_ACTIVATION = 1e15  # beyond this, sums of squares overflow float32


@dataclass(frozen=True)
class Fit:
    """The factors of a table. `matrix` is [taps, width, C_out]."""

    codebook: Codebook
    matrix: Tensor
    bias: Tensor


def fit_tables(
    plan: Plan, layouts: dict[str, Layout], images: Spool, config: TabConvConfig,
    ready: dict[str, nn.Module], keep_fits: bool,
) -> tuple[nn.Module, dict[str, Fit]]:  # fmt: skip
    """A twin of the original in which these layers are tables. Those in `ready` are taken as they are."""
    original = plan.original
    tables, fits = twin(original), {}
    converted, exact = (replay(network, images, list(layouts)) for network in (tables, original))
    for name, layer in ready.items():
        replace(tables, name, layer)
    for name in track([name for name in layouts if name not in ready], "Fitting tables"):
        fitter = _Fitter(name, original.get_submodule(name), layouts[name], converted.inputs(name), config)
        fit = Fit(fitter.learn_codebook(), fitter.matrix, fitter.bias)
        if name in plan.refitted:
            fit = Fit(fit.codebook, *fitter.refit(fit.codebook, exact.outputs(name)))
        replace(tables, name, TableLayer.tabulate(fitter.layout, fit.codebook, fit.matrix, fit.bias, config.entries))
        if keep_fits:
            fits[name] = fit
    return tables, fits


class _Fitter:
    def __init__(self, name: str, layer: Any, layout: Layout, inputs: Spool, config: TabConvConfig) -> None:
        self.name, self.layout, self.inputs, self.config = name, layout, inputs, config
        self.matrix = layout.matrix(layer.weight.detach())
        self.bias = self.matrix.new_zeros(self.matrix.shape[2]) if layer.bias is None else layer.bias.detach()
        # A seed of its own keeps a layer's result independent of which other layers are converted.
        self.seed = zlib.crc32(f"{config.seed} {name}".encode()) >> 1
        self.random = torch.Generator().manual_seed(self.seed)

    def learn_codebook(self) -> Codebook:
        k, layout = self.config.k, self.layout
        sample = layout.split(self._sample())
        metric = self._metric() if self.config.weigh_channels else sample.new_ones(layout.s, layout.v)
        encoder = self.config.make_encoder()
        codebook = encoder.fit(sample, k, metric, self.seed)
        if problem := codebook.problem(sample[:1024], k):
            raise TabConvError(f"{type(encoder).__name__}.fit gave {self.name} {problem}. Correct the encoder.")
        return codebook

    def refit(self, codebook: Codebook, targets: Spool) -> tuple[Tensor, Tensor]:
        layout, window = self.layout, self.layout.window
        regression = Regression(self.matrix, self.bias)
        wanted = max(REFIT_ROWS_PER_INPUT * layout.taps * layout.width, MIN_REFIT_ROWS)
        for x, y in zip(self.inputs, targets, strict=True):
            if x is None or y is None:
                continue
            self._require_finite(y)
            subvectors, y = layout.split(layout.rows(x)), window.pixels(y)
            sources = layout.sources(window.size_of(x)).to(x.device)
            if y.shape[:2] != (len(subvectors), len(sources)):  # the two networks took different branches
                continue
            rows = layout.join(codebook.decode(codebook.coder(subvectors.flatten(0, 1))).view(subvectors.shape))
            positions = self._pick(len(sources), ceil(wanted / len(self.inputs) / max(len(y), 1)))
            regression.add(rows, sources[positions], y[:, positions])
        return regression.solve()

    def _sample(self) -> Tensor:
        k, count = self.config.k, 0
        # Allocated once: small tensors kept from each batch would pin the heap around them, and memory would grow.
        sample = self.matrix.new_empty(
            max(min(SAMPLE_ROWS_PER_PROTOTYPE * k, MAX_SAMPLE_ROWS), 2 * k), self.layout.width
        )
        for index, x in enumerate(self.inputs):
            if x is not None:
                self._require_finite(x)
                rows = self.layout.rows(x).flatten(0, 1)
                # Each batch gives its share of what is still missing.
                picked = self._pick(len(rows), ceil((len(sample) - count) / (len(self.inputs) - index)))
                sample[count : count + len(picked)] = rows[picked]
                count += len(picked)
        if not count:
            raise TabConvError(f"No calibration image reaches {self.name} in the table model. Pass more images.")
        return sample[:count]

    def _metric(self) -> Tensor:
        """The diagonal of WᵀW over the taps that see the image: how far each input value moves the output."""
        x = next(x for x in self.inputs if x is not None)
        use = (self.layout.sources(self.layout.window.size_of(x)) >= 0).float().mean(0).to(x.device)
        metric = use @ self.matrix.square().sum(2)
        return self.layout.split(metric / metric.mean().clamp(min=1e-30)).clamp(min=1e-4)

    def _pick(self, count: int, wanted: int) -> Tensor:
        return torch.randperm(count, generator=self.random)[:wanted]

    def _require_finite(self, activations: Tensor) -> None:
        if not all_finite(activations, MAX_ACTIVATION):
            raise TabConvError(
                f"The activations at {self.name} hold NaN, infinity or values beyond {MAX_ACTIVATION:.0e}. "
                "Check the weights and the scale of the inputs."
            )
