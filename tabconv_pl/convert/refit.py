"""Two ways to bring a layer's outputs back to the original's: a gain and a bias for each, or a ridge regression."""

import torch
from torch import Tensor

from tabconv_pl import ranks
from tabconv_pl.calibration.moments import Moments
from tabconv_pl.precision import as_float64

LARGEST_GAIN = 2  # an output that has lost more than that is mostly error, which a gain would only amplify
RIDGE = 0.01  # times the mean variance of the inputs
SCARCITY_RIDGE = 2  # times (inputs / rows)², where that is more: with few rows a weak ridge fits noise


def matched(matrix: Tensor, bias: Tensor, actual: Moments, wanted: Moments) -> tuple[Tensor, Tensor]:
    """The weights [taps, width, C_out] and the bias whose outputs have the wanted moments, not the actual."""
    (mean, deviation), (wanted_mean, wanted_deviation) = actual.mean_and_deviation(), wanted.mean_and_deviation()
    gain = (wanted_deviation / deviation).nan_to_num(1, 1).clamp(1 / LARGEST_GAIN, LARGEST_GAIN)
    shift = (wanted_mean - gain * mean).nan_to_num(0)
    return matrix * gain.float().to(matrix.device), (bias.cpu() * gain + shift).float().to(bias.device)


class Regression:
    """Running sums for `targets ≈ Σ over taps of rows[sources] @ matrix[tap] + bias`."""

    def __init__(self, matrix: Tensor, bias: Tensor) -> None:
        """The solution is pulled toward these weights [taps, width, C_out] and this bias."""
        self.matrix, self.bias = matrix, bias
        taps, width, outputs = matrix.shape
        self.xx = matrix.new_zeros(taps, width, taps, width)  # only the upper triangle is filled
        self.xy = matrix.new_zeros(taps, width, outputs)
        self.x = matrix.new_zeros(taps, width)
        self.y = matrix.new_zeros(outputs)
        self.count = 0

    def add(self, rows: Tensor, sources: Tensor, targets: Tensor) -> None:
        """Take in rows [N, R, width], sources [positions, taps] and targets [N, positions, C_out]."""
        # Positions are grouped by which of their taps are in the padding, so no time is spent on zeros.
        patterns, groups = (sources >= 0).unique(dim=0, return_inverse=True)
        for group, pattern in enumerate(patterns):
            positions, taps = (groups == group).nonzero()[:, 0], pattern.nonzero()[:, 0]
            y = targets.index_select(1, positions).flatten(0, 1)
            x = rows.index_select(1, sources[positions][:, taps].flatten()).view(len(y), len(taps), rows.shape[2])
            for index, tap in enumerate(taps.tolist()):
                column = x[:, index].T
                self.xx[tap].index_add_(
                    1, taps[index:], (column @ x[:, index:].flatten(1)).unflatten(1, (-1, len(column)))
                )
                self.xy[tap].addmm_(column, y)
            self.x.index_add_(0, taps, x.sum(0))
            self.y += y.sum(0)
            self.count += len(y)

    def solve(self) -> tuple[Tensor, Tensor]:
        """The weights and the bias. Inputs that were always zero keep their weights."""
        for sums in (self.xx, self.xy, self.x, self.y):
            ranks.add_up(sums)
        self.count = sum(ranks.gathered([self.count]))
        xx = self.xx.flatten(2).flatten(0, 1)
        live = xx.diagonal().nonzero()[:, 0]
        if not len(live):
            return self.matrix, self.bias
        mean_x, mean_y = as_float64(self.x.flatten()[live]) / self.count, as_float64(self.y) / self.count
        covariance = as_float64(xx[live[:, None], live]).triu_().div_(self.count)
        covariance += covariance.triu(1).T
        power = covariance.diagonal().mean()
        covariance.addr_(mean_x, mean_x, alpha=-1)
        matrix = self.matrix.flatten(0, 1).clone()
        before = as_float64(matrix[live])
        residual = as_float64(self.xy.flatten(0, 1)[live]) / self.count - mean_x.outer(mean_y) - covariance @ before
        ridge = max(RIDGE, SCARCITY_RIDGE * (len(live) / self.count) ** 2)
        # The second term covers the rounding of the float32 sums, where the inputs hardly vary.
        covariance.diagonal().add_(ridge * covariance.diagonal().mean().abs() + 1e-4 * power)
        after = before + _solved(covariance, residual)
        matrix[live] = after.float().to(matrix.device)
        return matrix.view(self.matrix.shape), (mean_y - mean_x @ after).float().to(matrix.device)


def _solved(covariance: Tensor, right: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(covariance)  # half the work of LU, but rounding can defeat it
    return torch.linalg.solve(covariance, right) if failed else torch.cholesky_solve(right, factor)
