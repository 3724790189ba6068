"""Fit the tables one layer after another, each on the inputs that the layers before it now give."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tabconv_pl.calibration.activations import activations_of
from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.calibration.moments import Moments
from tabconv_pl.calibration.sampling import RowSample, pick, require_finite, seed_for
from tabconv_pl.calibration.spool import Spool, require_room
from tabconv_pl.convert import channels
from tabconv_pl.convert.recipes import Recipe, Refit
from tabconv_pl.convert.refit import Regression, matched
from tabconv_pl.convert.rounding import rounded
from tabconv_pl.encoders import Codebook
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import Int8Layer, TableLayer
from tabconv_pl.layers.entries import COMPACT
from tabconv_pl.network.modules import replace, twin
from tabconv_pl.progress import track

SAMPLE_ROWS_PER_PROTOTYPE = 256
MAX_SAMPLE_ROWS, MAX_SAMPLE_VALUES = 32768, 1 << 25  # whichever allows more, and at least two rows a prototype
FREE_ZERO_SAMPLE_ROWS = 16384  # at the least: in late layers nine values in ten are zero
INT8_SAMPLE_ROWS = 8192
REFIT_ROWS_PER_INPUT = 64  # with so many, the regression's own noise is under 2% of the error that it leaves
MIN_REFIT_ROWS = 32768


@dataclass(frozen=True)
class Fit:
    """The factors of a table. `matrix` is [taps, width, C_out]."""

    codebook: Codebook
    matrix: Tensor
    bias: Tensor
    entries: str


def fit_tables(
    calibration: Calibration, recipes: dict[str, Recipe], ready: dict[str, nn.Module], keep_fits: bool
) -> tuple[nn.Module, dict[str, Fit]]:
    """A twin of the original in which these layers are tables or int8. Those in `ready` are taken as they are."""
    original = calibration.probed.original
    tables, fits = twin(original), {}
    converted, exact = activations_of(tables, calibration.images.fitting, list(recipes)), None
    if any(recipe.refit is Refit.REGRESSION for recipe in recipes.values()):
        exact = activations_of(original, calibration.images.fitting, list(recipes))
    require_room(converted.room + (exact.room if exact else 0), calibration.images.fitting.in_memory)
    weighed = any(recipe.config.weigh_channels and recipe.layout.name == "pixel" for recipe in recipes.values())
    sensitivities = calibration.sensitivities if weighed else {}
    for name, layer in ready.items():
        replace(tables, name, layer)
    for name in track([name for name in recipes if name not in ready], "Fitting tables"):
        fitter = _Fitter(name, recipes[name], calibration, converted.inputs(name))
        if recipes[name].int8:
            replace(tables, name, fitter.round(sensitivities.get(name), recipes[name].refit))
            continue
        codebook = fitter.learn_codebook(sensitivities.get(name))
        (matrix, bias), entries = fitter.weights, recipes[name].config.entries
        if exact and recipes[name].refit is Refit.REGRESSION:
            matrix, bias = fitter.refit(codebook, exact.outputs(name))
        elif recipes[name].refit is Refit.GAIN_AND_BIAS:
            first_try = TableLayer.tabulate(fitter.layout, codebook, matrix, bias, entries)
            matrix, bias = fitter.match(first_try, matrix, bias)
        replace(tables, name, TableLayer.tabulate(fitter.layout, codebook, matrix, bias, entries))
        if keep_fits:
            fits[name] = Fit(codebook, matrix, bias, entries)
    return tables, fits


class _Fitter:
    def __init__(self, name: str, recipe: Recipe, calibration: Calibration, inputs: Spool) -> None:
        self.name, self.layout, self.config = name, recipe.layout, recipe.config
        self.inputs, self.calibration, self.shares = inputs, calibration, calibration.images.shares
        layer = calibration.probed.layer(name)
        matrix = self.layout.matrix(layer.weight.detach())
        self.weights = matrix, matrix.new_zeros(matrix.shape[2]) if layer.bias is None else layer.bias.detach()
        shape = calibration.probed.found.usage[name].input_shape
        self.input_size = shape[len(shape) - len(self.layout.window.kernel) :]
        # A seed of its own keeps a layer's result independent of which other layers are converted.
        self.seed = seed_for(self.config.seed, name)

    def learn_codebook(self, sensitivity: Tensor | None) -> Codebook:
        """This also settles the order of the layout's channels."""
        k, encoder = self.config.prototypes, self.config.make_encoder()
        most = max(MAX_SAMPLE_ROWS, MAX_SAMPLE_VALUES // self.layout.width, 2 * k)
        sample = self._sample(min(max(SAMPLE_ROWS_PER_PROTOTYPE * k, FREE_ZERO_SAMPLE_ROWS * encoder.free_zero), most))
        variance = sample.var(0, correction=0)
        metric = channels.normalised(self._metric(sensitivity), variance)
        if self.config.balance_channels:
            self.layout = channels.balanced(self.layout, metric * variance)
        sample = self.layout.split(sample)
        codebook = encoder.fit(sample, k, self.layout.split(metric).clamp(min=metric.min()), self.seed)
        if problem := codebook.problem(sample[:1024], k):
            raise TabConvError(f"{type(encoder).__name__}.fit gave {self.name} {problem}. Correct the encoder.")
        return codebook.counted_on(sample) if self.config.entries == COMPACT or codebook.free_zero else codebook

    def refit(self, codebook: Codebook, targets: Spool) -> tuple[Tensor, Tensor]:
        layout, window = self.layout, self.layout.window
        regression = Regression(*self.weights)
        wanted = max(REFIT_ROWS_PER_INPUT * layout.taps * layout.width, MIN_REFIT_ROWS)
        for x, y, share in zip(self.inputs, targets, self.shares, strict=True):
            if x is None or y is None:
                continue
            require_finite(y, self.name)
            rows, y, sources = layout.rows(x), window.pixels(y), layout.sources(window.size_of(x)).to(x.device)
            if y.shape[:2] != (len(rows), len(sources)):  # the two networks took different branches
                continue
            positions = pick(len(sources), wanted * share.fraction / max(len(y), 1), self.seed, "refit", share.number)
            # Of a large image these positions read only a few rows, and only those are encoded.
            read, places = sources[positions].unique(return_inverse=True)
            subvectors = layout.split(rows.index_select(1, read.clamp(min=0)))
            rows = layout.join(codebook.decode(codebook.coder(subvectors.flatten(0, 1))).view(subvectors.shape))
            regression.add(rows, torch.where(sources[positions] < 0, -1, places), y[:, positions])
        return regression.solve()

    def round(self, sensitivity: Tensor | None, refit: Refit) -> Int8Layer:
        sample, window = self._sample(INT8_SAMPLE_ROWS), self.layout.window
        metric = channels.normalised(self._metric(sensitivity), sample.var(0, correction=0))
        layer = rounded(window, window.runs(self.input_size), *self.weights, sample, metric)
        if refit is not Refit.NONE:
            layer.scale, layer.bias = self.match(layer, layer.scale, layer.bias)
        return layer

    def match(self, layer: nn.Module, matrix: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """It measures the converted layer, so the bias also takes up what rounding the weights and entries adds."""
        moments = Moments(self.calibration.probed.layer(self.name))
        for x in self.calibration.images.for_matching(self.inputs):
            if x is not None:
                moments.add(layer(x))
        return matched(matrix, bias, moments, self.calibration.output_moments[self.name])

    def _sample(self, wanted: int) -> Tensor:
        sample = RowSample(wanted + len(self.shares), self.layout.width, self.weights[0].device, self.seed)
        for x, share in zip(self.inputs, self.shares, strict=True):
            if x is not None:
                require_finite(x, self.name)
                sample.add(self.layout.rows(x).flatten(0, 1), wanted * share.fraction, share.number)
        if not len(rows := sample.rows()):
            raise TabConvError(f"No calibration image reaches {self.name} in the table model. Pass more images.")
        return rows

    def _metric(self, sensitivity: Tensor | None) -> Tensor:
        matrix = self.weights[0]
        if not self.config.weigh_channels:
            return matrix.new_ones(self.layout.width)
        if sensitivity is None or self.layout.name != "pixel":
            return channels.weight_metric(matrix, self.layout.sources(self.input_size))
        return sensitivity
