"""The kernels in plain PyTorch: the definition of what a table layer computes, on any device."""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from tabconv_pl.support.machine import as_float64

CODE = torch.int16
SCORES_AT_ONCE = 1 << 20
NARROW_V, NARROW_K = 16, 256
CARRIED = 1 / 4  # of an entry's error so far, into the next tap


def is_narrow(directions: Tensor) -> bool:
    """Whether scores are summed in a fixed order, so that every back end picks the same codes to the bit."""
    _, k, v = directions.shape
    return v <= NARROW_V and k <= NARROW_K


def grid_bits(cells: Tensor, v: int) -> int:
    """The bits that each value has in the index of a cell."""
    return (cells.shape[1].bit_length() - 1) // v


def grid_cells(rows: Tensor, scales: Tensor, offsets: Tensor, bits: int) -> Tensor:
    """int32 [N, S]: the whole parts of `rows · scales + offsets`, held to so many bits, as one number's digits."""
    top = (1 << bits) - 1
    places = rows * scales + offsets
    levels = torch.where(places > 0, places.clamp(max=top), 0).int()  # NaN gives 0
    return reduce(lambda cell, level: cell * (top + 1) + level, levels.unbind(2))


def levels_of(x: Tensor, scales: Tensor, zeros: Tensor, bits: int) -> Tensor:
    """The nearest level of so many bits, as floats. `scales` and the zero points broadcast to `x`. NaN gives 0."""
    places = x * scales + (zeros + 0.5)
    return torch.where(places > 0, places.clamp(max=(1 << bits) - 1), 0).floor()


class Kernels:
    """Encoders take rows [N, S, V] and give int16 codes [N, S]."""

    def nearest(self, rows: Tensor, directions: Tensor, offsets: Tensor) -> Tensor:
        """The first k with the largest `offsets[s, k] + directions[s, k] · rows[n, s]`."""
        return torch.cat([scores.argmax(2).to(CODE) for scores in _scores(rows, directions, offsets)])

    def grid(self, rows: Tensor, scales: Tensor, offsets: Tensor, cells: Tensor) -> Tensor:
        """The code in `cells` [S, cells] of the cell that each subvector falls in; scales and offsets are [S, V]."""
        firsts = torch.arange(len(cells), device=rows.device) * cells.shape[1]
        return cells.flatten()[grid_cells(rows, scales, offsets, grid_bits(cells, rows.shape[2])) + firsts].to(CODE)

    def signs(self, rows: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
        """Bit b says whether `offsets[s, b] + normals[s, b] · rows[n, s]` is positive."""
        bits = 1 << torch.arange(offsets.shape[1], device=rows.device)
        return torch.cat([((sides > 0) * bits).sum(2).to(CODE) for sides in _scores(rows, normals, offsets)])

    def descend(self, rows: Tensor, coordinates: Tensor, thresholds: Tensor) -> Tensor:
        """The leaf that each subvector reaches; coordinates are [S, depth] and thresholds [S, 2^depth − 1]."""
        subspaces = torch.arange(len(coordinates), device=rows.device)
        nodes = rows.new_zeros(rows.shape[:2], dtype=torch.int64)
        for level, coordinate in enumerate(coordinates.long().T):
            nodes = 2 * nodes + (rows[:, subspaces, coordinate] > thresholds[subspaces, (1 << level) - 1 + nodes])
        return nodes.to(CODE)

    def tabulate(self, prototypes: Tensor, weights: Tensor, multipliers: Tensor) -> Tensor:
        """int8 [taps, S, K, C_out], from int8 [S, K, V] and [taps, S, V, C_out], times a multiplier for each output.

        Every step is exact or one rounded operation, so every machine agrees. Each tap makes up for a part of what
        those before it rounded off. A pixel's errors in neighbouring outputs then tend to cancel, and the next layers
        average them away.
        """
        table = weights.new_empty(len(weights), *prototypes.shape[:2], len(multipliers))
        prototypes, multipliers = as_float64(prototypes), as_float64(multipliers)
        carried_error: Tensor | float = 0.0
        for tap, entries in zip(weights, table, strict=True):
            wanted = (prototypes @ as_float64(tap)).mul_(multipliers)
            entries.copy_(rounded := (wanted + carried_error * CARRIED).round_().clamp_(-127, 127))
            carried_error = wanted.sub_(rounded).add_(carried_error)
        return table

    def lookup(
        self, codes: Tensor, sources: Tensor, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool
    ) -> Tensor:
        """Sum one table row for each tap and subspace.

        Args:
            codes: [N, pixels, S].
            sources: [positions, taps], the pixel that each tap reads, or -1 in the padding.
            table: [taps, S, K, C_out], int8 with a `scale` for each output, or float32.

        Returns:
            [N, positions, C_out].
        """
        _, s, k, outputs = table.shape
        rows = codes.long() + torch.arange(s, device=codes.device) * k
        exact_sums = torch.float32 if scale is None else torch.int32
        out = codes.new_zeros(len(codes), len(sources), outputs, dtype=exact_sums)
        for tap, pixels in enumerate(sources.to(codes.device).unbind(1)):
            live = (pixels >= 0).nonzero()[:, 0]
            if len(live):
                sums = embedding_bag(rows[:, pixels[live]].flatten(0, 1), table[tap].flatten(0, 1).float(), mode="sum")
                out.index_add_(1, live, sums.view(len(codes), len(live), outputs).to(exact_sums))
        if scale is not None:
            out = out * scale
        if bias is not None:
            out = out + bias
        return out.relu_() if relu else out


def _scores(rows: Tensor, directions: Tensor, offsets: Tensor) -> Iterator[Tensor]:
    """`offsets + directions · rows` as [n, S, K], for a few rows at a time."""
    coordinates = directions.permute(2, 0, 1).contiguous() if is_narrow(directions) else None
    # An exported graph cannot loop over a number of rows that it does not know.
    for chunk in [rows] if torch.compiler.is_compiling() else rows.split(max(SCORES_AT_ONCE // offsets.numel(), 64)):
        if coordinates is None:
            yield torch.baddbmm(offsets[:, None], chunk.transpose(0, 1), directions.mT).transpose(0, 1)
        else:
            yield sum((x[..., None] * y for x, y in zip(chunk.unbind(2), coordinates, strict=True)), offsets)
