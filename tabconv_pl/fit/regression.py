"""The ridge regression from a layer's quantised inputs to the original network's outputs."""

import torch
from torch import Tensor

from tabconv_pl.calibration.statistics import pick, require_finite
from tabconv_pl.encoders import Codebook
from tabconv_pl.fit.layer_data import LayerData
from tabconv_pl.layers import Layout
from tabconv_pl.support import ranks
from tabconv_pl.support.machine import as_float64

MOST_INPUTS = 10_000  # its matrix has so many rows and columns
ROWS_PER_INPUT = 64  # with so many, its own noise is under 2% of the error that it leaves
FEWEST_ROWS = 32768
RIDGE = 0.01  # times the mean variance of the inputs
SCARCITY_RIDGE = 2  # times (inputs / rows)², where that is more: with few rows a weak ridge fits noise


def regressed(data: LayerData, layout: Layout, codebook: Codebook) -> tuple[Tensor, Tensor]:
    """The weights [taps, width, C_out] and the bias [C_out]."""
    assert data.targets is not None
    regression, window = Regression(*data.weights(layout)), layout.window
    wanted = max(ROWS_PER_INPUT * layout.taps * layout.width, FEWEST_ROWS)
    for x, y, share in zip(data.inputs, data.targets, data.calibration.images.shares, strict=True):
        if x is None or y is None:
            continue
        require_finite(y, data.name)
        rows, y, sources = layout.rows(x), window.pixels(y), layout.sources(window.size_of(x)).to(x.device)
        if y.shape[:2] != (len(rows), len(sources)):  # the two networks took different branches
            continue
        positions = pick(len(sources), wanted * share.fraction / max(len(y), 1), data.seed, "refit", share.number)
        # Of a large image these positions read only a few rows, and only those are encoded.
        read, places = sources[positions].unique(return_inverse=True)
        subvectors = layout.split(rows.index_select(1, read.clamp(min=0)))
        rows = layout.join(codebook.decode(codebook.coder(subvectors.flatten(0, 1))).view(subvectors.shape))
        regression.add(rows, torch.where(sources[positions] < 0, -1, places), y[:, positions])
    return regression.solve()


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
                products = (column @ x[:, index:].flatten(1)).unflatten(1, (-1, len(column)))
                self.xx[tap].index_add_(1, taps[index:], products)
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
