"""Round a layer to int8: each input channel's scale and zero point, each output's step, and the order of channels."""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tabconv_pl.encoders.grid import Grid, clip_outliers
from tabconv_pl.layers import Window

TOP_WEIGHT, LARGEST_WORD = 127, 32767
TOP_SUM = 124  # of three weights, each of which rounding may move by up to 0.75
ORDERED_WITHIN = 16  # channels
QUICK_SHARE = 0.9  # of the segments; their sums are to fit in 16 bits at one go
WEIGHT_NOISE = 2  # counts so many times more than that of inputs: it is the same at every pixel, so pooling keeps it
CARRIED = 0.5  # of a weight's error, into the next tap, which sees much the same input
ENERGY_ROWS = 2048
ONE_SIDED = 0.01  # of the values; so few with the other sign say nothing of its range


class Segment(NamedTuple):
    """The products that the zero-skipping kernel sums at one go: so many channels under `span` of the `taps`."""

    taps: list[int]  # those that see the image
    span: int
    channels: int


@dataclass(frozen=True)
class Ranges:
    """How much of the format's eight bits a layer uses. By default all; some kernels are quicker with less."""

    input_bits: int = 8
    top_signed_weight: int = TOP_WEIGHT  # where inputs can be negative
    segment: Segment | None = None  # where they cannot, steps are coarsened until most of its sums fit in 16 bits
    clips: bool = True  # rare, large inputs. That suits most pictures, and can ruin the one that has them
    winograd: bool = False  # whether the sums of three weights that native/ops/winograd_int8.h needs fit in int8


class Rounding:
    """For a layer's weight, a sample of the inputs [N, C_in], and what an error in each costs [C_in].

    A scale is the levels for one unit of an input, and a step is the value of one unit of an output's weights.
    """

    def __init__(self, weight: Tensor, rows: Tensor, metric: Tensor, ranges: Ranges, never_negative: bool) -> None:
        self.groups = rows.shape[1] // weight.shape[1]
        # [taps, C_in, C_out / groups]: each input's weights for the outputs of its group.
        matrix = weight.reshape(*weight.shape[:2], -1).unflatten(0, (self.groups, -1)).permute(3, 0, 2, 1).flatten(1, 2)
        values = rows.T[:, None].contiguous()  # [C_in, 1, N]
        values = clip_outliers(values) if ranges.clips else values
        grid = Grid.over(values if never_negative else _with_both_signs(values), ranges.input_bits)
        self.rows, self.never_negative = values[:, 0].T[:: max(len(rows) // ENERGY_ROWS, 1)], never_negative
        self.matrix, self.metric, self.bits = matrix, metric, ranges.input_bits
        self.top_weight = TOP_WEIGHT if never_negative else ranges.top_signed_weight
        self.segment = ranges.segment if never_negative else None
        self.alive, self.finest = values[:, 0].any(1), grid.scales[:, 0]
        self.lowest = grid.zeros[:, 0] / self.finest
        # Each half of the sample shows how far the values may go beyond what the other half has: [2, C_in], sorted.
        halves = values[:, 0].abs().tensor_split(2, 1) if len(rows) > 1 else (values[:, 0].abs(),) * 2
        self.peaks, self.count = torch.stack([half.amax(1) for half in halves]).sort(0).values, len(rows)
        self.active = (rows != 0).float().mean(0)
        self.variance, self.power = self.rows.var(0, correction=0), self.rows.square().mean(0)
        taps, span, _ = ranges.segment or (list(range(len(matrix))), 1, 0)
        self.largest = largest_weights(matrix, self.top_weight, ranges.winograd)
        self.squares = matrix[taps].square().unflatten(0, (-1, span)).sum(1)  # [taps / span, C_in, C_out]
        self.signal = (self.variance @ self.squares.sum(0)).sum().clamp(min=1e-30) / len(taps)

    def best_scales(self) -> tuple[Tensor, Tensor]:
        """The scales and the zero points, each [C_in]. Finer levels make larger sums, and so coarser weights."""
        sizes = (2 ** (power / 3) for power in range(3, 3 * self.bits - 2))
        scales = min(map(self._scales, sizes), key=self._noise)
        of_dead = 0 if self.never_negative else 1 << self.bits - 1
        return scales, (self.lowest * scales).round().where(self.alive, of_dead).to(torch.uint8)

    def weights(self, window: Window, scales: Tensor) -> tuple[Tensor, Tensor]:
        """int8 [taps, C_in / groups, C_out], and the steps [C_out]."""
        steps = self._steps(scales)
        weights = self._in_groups(self.matrix / scales[:, None]).transpose(1, 2).flatten(2) / steps.where(steps > 0, 1)
        return rounded_weights(weights, window, self.top_weight), steps

    def _scales(self, levels: float) -> Tensor:
        """[C_in], for inputs with a root mean square of so many levels. All cost the same, where ranges allow."""
        size = (self.metric @ self.power / self.active.sum().clamp(min=1e-30)).sqrt().clamp(min=1e-30)
        scales = (self.metric.sqrt() * levels / size).minimum(self.finest)
        # A channel that is dead in the sample may not be so elsewhere, so its weights get the others' size.
        largest = self.largest.amax(1)
        of_dead = largest / (largest / scales)[self.alive].median()
        return scales.where(self.alive, of_dead.where(of_dead.isfinite() & (of_dead > 0), 1))

    def _steps(self, scales: Tensor) -> Tensor:
        """[C_out]. native/ops/sparse_int8.h has the bound on a segment's sum."""
        steps = self._in_groups(self.largest / scales[:, None]).amax(1).flatten() / self.top_weight
        if not (segment := self.segment):
            return steps
        energies = segment.span * _sums_of(segment.channels, (self.rows * scales).square()).quantile(QUICK_SHARE, 0)
        lengths = _sums_of(segment.channels, (self.squares / scales[:, None].square()).mT)
        return steps.maximum((lengths * energies).amax((0, 2)).sqrt() / LARGEST_WORD)

    def _noise(self, scales: Tensor) -> float:
        """Of rounding and clipping the inputs and of rounding the weights, as a share of the signal."""
        top = self.peaks[0].maximum((2**self.bits - 1) / scales)
        errors = self.active / scales.square() + 12 * ((self.peaks[1] - top).clamp(min=0).square() * 2 / self.count)
        of_inputs = self.metric @ errors / (self.metric @ self.variance).clamp(min=1e-30)
        steps = self._steps(scales).square().view(self.groups, -1).sum(1)
        energies = (self.variance * scales.square()).view(self.groups, -1).sum(1)
        return float(of_inputs + WEIGHT_NOISE * (steps @ energies) / self.signal) / 12

    def _in_groups(self, matrix: Tensor) -> Tensor:
        return matrix.unflatten(-2, (self.groups, -1))


def largest_weights(matrix: Tensor, top_weight: int, winograd: bool) -> Tensor:
    """[taps, C_in, C_out] to [C_in, C_out]: what may become `top_weight` at most."""
    if not winograd:
        return matrix.abs().amax(0)
    first, middle, last = matrix.unflatten(0, (-1, 3)).unbind(1)
    return matrix.abs().amax(0).maximum(((first + last).abs() + middle.abs()).amax(0) * top_weight / TOP_SUM)


def rounded_weights(weights: Tensor, window: Window, top_weight: int) -> Tensor:
    """[taps, C_in / groups, C_out], in steps, to int8."""
    error, rounded = torch.zeros_like(weights[0]), torch.empty_like(weights, dtype=torch.int8)
    for tap in _serpentine(window):
        wanted = weights[tap] + CARRIED * error
        rounded[tap] = wanted.round().clamp(-top_weight, top_weight)
        error = wanted - rounded[tap]
    return rounded


def ordered_by_zeros(is_zero: Tensor) -> Tensor:
    """From bool [N, C_in], an order [C_in] in which each pair, and each two pairs, are often zero together."""
    order: list[int] = []
    for first in range(0, is_zero.shape[1], ORDERED_WITHIN):
        words = [[channel] for channel in range(first, min(first + ORDERED_WITHIN, is_zero.shape[1]))]
        order += chain(*_paired(_paired(words, is_zero), is_zero))
    return torch.tensor(order, dtype=torch.int32, device=is_zero.device)


def _paired(words: list[list[int]], is_zero: Tensor) -> list[list[int]]:
    """Join, again and again, the two lists of channels that are most often all zero. A shorter one comes last."""
    zeros, left, joined = torch.stack([is_zero[:, word].all(1) for word in words]).float(), set(range(len(words))), []
    for place in (zeros @ zeros.T).flatten().argsort(descending=True, stable=True).tolist():
        a, b = divmod(place, len(words))
        if a != b and {a, b} <= left and len(words[a]) == len(words[b]):
            joined.append(words[a] + words[b])
            left -= {a, b}
    return joined + [words[index] for index in sorted(left)]


def _with_both_signs(values: Tensor) -> Tensor:
    """A channel that keeps to one side of zero in the sample gets as much room on the other."""
    above, below = (values > 0).sum(2, keepdim=True), (values < 0).sum(2, keepdim=True)
    one_sided = above.minimum(below) < ONE_SIDED * (above + below)
    return torch.cat([values, values.where(~one_sided, -values)], 2) if one_sided.any() else values


def _sums_of(count: int, values: Tensor) -> Tensor:
    """[..., C_in] to [..., C_in / count]."""
    return pad(values, (0, -values.shape[-1] % count)).unflatten(-1, (-1, count)).sum(-1)


def _serpentine(window: Window) -> list[int]:
    """The taps in an order in which each is next to the one before."""
    rows = torch.arange(window.taps).view(-1, (1, *window.kernel)[-1])
    rows[1::2] = rows[1::2].flip(1)
    return rows.flatten().tolist()
