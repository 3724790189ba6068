"""Round a layer to int8: the step of each input channel and of each output's weights, and the pairs of channels."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tabconv_pl.encoders.grid import Grid, without_freaks
from tabconv_pl.kernels.reference import TOP_LEVEL, levels_of
from tabconv_pl.kernels.runs import LARGEST_WORD, Runs, chunk_of
from tabconv_pl.layers import Int8Layer, Window
from tabconv_pl.layers.int8 import PAIRED_WITHIN, TOP_WEIGHT

QUICK_SHARE = 0.9  # of the segments; their sums are to fit in 16 bits at one go
WEIGHT_NOISE = 2  # counts so many times more than that of inputs: it is the same at every pixel, so pooling keeps it
CARRIED = 0.5  # of a weight's error, into the next tap, which sees much the same input
TRIED_LEVELS = [2 ** (power / 3) for power in range(3, 19)]  # the root mean square of the inputs, in steps
ENERGY_ROWS = 2048


def rounded(window: Window, runs: Runs, matrix: Tensor, bias: Tensor, rows: Tensor, metric: Tensor) -> Int8Layer:
    """For weights [taps, C_in, C_out], a sample of the inputs [N, C_in], and what an error in each of those costs.

    Finer input steps make larger sums, which leave less room for the weights. The noise of both is weighed.
    """
    rounding = _Rounding(runs, matrix, rows, metric)
    scales = min((rounding.input_scales(level) for level in TRIED_LEVELS), key=rounding.noise)
    zeros, steps = (rounding.lowest * scales).round(), rounding.weight_steps(scales)
    weights, owed, top = (
        matrix / scales[:, None] / steps.where(steps > 0, 1),
        torch.zeros_like(matrix[0]),
        TOP_WEIGHT[rounding.signed],
    )
    for tap in _as_a_snake(window):
        wanted = weights[tap] + CARRIED * owed
        weights[tap] = wanted.round().clamp(-top, top)
        owed = wanted - weights[tap]
    order = _pairs(levels_of(rows, scales, zeros) == 0)
    return Int8Layer(window, weights.to(torch.int8), scales, zeros.to(torch.uint8), order, steps, bias.clone()).eval()


class _Rounding:
    def __init__(self, runs: Runs, matrix: Tensor, rows: Tensor, metric: Tensor) -> None:
        values = without_freaks(rows.T[:, None].contiguous())
        grid, self.rows = Grid.over(values, TOP_LEVEL.bit_length()), values[:, 0].T[:: max(len(rows) // ENERGY_ROWS, 1)]
        self.signed, self.metric, self.span = bool(grid.zeros.any()), metric, runs.span
        self.awake, self.finest = values[:, 0].any(1), grid.scales[:, 0]
        self.lowest = grid.zeros[:, 0] / self.finest
        # Each half of the sample shows how far the values may go beyond what the other half has.
        halves = values[:, 0].abs().tensor_split(2, 1) if len(rows) > 1 else (values[:, 0].abs(),) * 2
        self.peaks = torch.stack([half.amax(1) for half in halves]).sort(0).values
        self.count = len(rows)
        self.active = (rows != 0).float().mean(0)
        self.variance, self.power = self.rows.var(0, correction=0), self.rows.square().mean(0)
        self.largest, self.squares = matrix.abs().amax(0), matrix[list(runs.taps)].square()
        self.squares = self.squares.unflatten(0, (-1, runs.span)).sum(1)
        self.signal = (self.variance @ self.squares.sum(0)).sum().clamp(min=1e-30) / len(runs.taps)
        self.chunk = 2 * chunk_of(-(-rows.shape[1] // 2), runs.span, matrix.shape[2])

    def input_scales(self, level: float) -> Tensor:
        """Steps that all cost the same, except where a range needs a coarser one."""
        size = (self.metric @ self.power / self.active.sum().clamp(min=1e-30)).sqrt().clamp(min=1e-30)
        scales = (self.metric.sqrt() * level / size).minimum(self.finest)
        # A channel that the sample never shows awake may still wake up, so its weights get the others' size.
        largest = self.largest.amax(1)
        asleep = largest / (largest / scales)[self.awake].median()
        return scales.where(self.awake, asleep.where(asleep.isfinite() & (asleep > 0), 1))

    def weight_steps(self, scales: Tensor) -> Tensor:
        steps = (self.largest / scales[:, None]).amax(0) / TOP_WEIGHT[self.signed]
        if not self.signed:  # native/ops/sparse_int8.h has the bound
            energies = self.span * self._by_chunk((self.rows * scales).square()).quantile(QUICK_SHARE, 0)
            lengths = self._by_chunk((self.squares / scales[:, None].square()).mT)
            steps = steps.maximum((lengths * energies).amax((0, 2)).sqrt() / LARGEST_WORD)
        return steps

    def noise(self, scales: Tensor) -> float:
        """As a share of the signal."""
        clipping = (self.peaks[1] - self.peaks[0].maximum(TOP_LEVEL / scales)).clamp(min=0).square() * 2 / self.count
        errors = self.active / scales.square() + 12 * clipping
        of_inputs = self.metric @ errors / (self.metric @ self.variance).clamp(min=1e-30)
        of_weights = self.weight_steps(scales).square().sum() * (self.variance @ scales.square()) / self.signal
        return float(of_inputs + WEIGHT_NOISE * of_weights) / 12

    def _by_chunk(self, values: Tensor) -> Tensor:
        return pad(values, (0, -values.shape[-1] % self.chunk)).unflatten(-1, (-1, self.chunk)).sum(-1)


def _as_a_snake(window: Window) -> list[int]:
    """The taps in an order in which each is next to the one before."""
    rows = torch.arange(window.taps).view(-1, (1, *window.kernel)[-1])
    rows[1::2] = rows[1::2].flip(1)
    return rows.flatten().tolist()


def _pairs(is_zero: Tensor) -> Tensor:
    """Within each group of channels, again and again the two that are most often zero together."""
    order: list[int] = []
    for group in is_zero.float().split(PAIRED_WITHIN, 1):
        first, count, left = len(order), group.shape[1], list(range(group.shape[1]))
        for place in (group.T @ group).flatten().argsort(descending=True, stable=True).tolist():
            a, b = divmod(place, count)
            if a != b and a in left and b in left:
                order += [first + a, first + b]
                left = [channel for channel in left if channel not in (a, b)]
        order += [first + channel for channel in left]
    return torch.tensor(order, dtype=torch.int32, device=is_zero.device)
