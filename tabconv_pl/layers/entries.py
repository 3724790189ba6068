"""The types of a table's entries, and how they are rounded."""

from collections.abc import Iterator
from math import gcd

import torch
from torch import Tensor, nn

from tabconv_pl.encoders import Codebook

# The rows of so many subspaces can be added as bytes. Narrow entries are int8 with a coarser step.
BYTE_SUM_GROUPS = {"int8": 4, "narrow": 8}
COMPACT = "compact"  # int8 entries that are the product of 8-bit factors
ENTRIES = (COMPACT, *BYTE_SUM_GROUPS, "float32")
TOP = 127
ENTRIES_AT_ONCE = 1 << 17
CARRIED = 1 / 4  # of the error so far, into the next tap
SIZES = 64  # the classes that an output's entries are counted in, from zero to its largest
CLIPPING_WEIGHT = 2  # neighbouring pixels are clipped alike, so those errors add up, and rounding errors do not


class Factors(nn.Module):
    """The 8-bit prototypes and weights that a table is the product of. A model file stores them in its place.

    Attributes:
        prototypes: int8 [S, K, V].
        weights: int8 [taps, S, V, C_out].
        multipliers: [C_out], from a product of the two to an entry.
    """

    prototypes: Tensor
    weights: Tensor
    multipliers: Tensor

    def __init__(self, prototypes: Tensor, weights: Tensor, multipliers: Tensor) -> None:
        super().__init__()
        (s, _, v), (_, *shared, outputs) = prototypes.shape, weights.shape
        kinds = (prototypes.dtype, weights.dtype, multipliers.dtype)
        fitting = shared == [s, v] and multipliers.shape == (outputs,) and prototypes.numel() and weights.numel()
        if not fitting or kinds != (torch.int8, torch.int8, torch.float32):
            raise ValueError("its factors do not fit each other")
        for name, tensor in {"prototypes": prototypes, "weights": weights, "multipliers": multipliers}.items():
            self.register_buffer(name, tensor.contiguous())

    @classmethod
    def of(cls, prototypes: Tensor, weights: Tensor, use: Tensor | None) -> tuple["Factors", Tensor]:
        """The rounded factors, and for each output the value of one step of their table.

        With `use` [S, K], how often each prototype is chosen, a few large entries are clipped for a finer step.
        """
        # Each channel's range moves into its weights, so that a channel with large values keeps its small weights.
        ranges = prototypes.abs().amax(1, keepdim=True) / TOP
        weights = weights * ranges.mT
        steps = weights.abs().amax((0, 1, 2)) / TOP
        factors = cls(_rounded(prototypes, ranges), _rounded(weights, steps), torch.ones_like(steps))
        factors.multipliers = (TOP / factors._best_limits(use)).to(steps.device)
        return factors, torch.where(steps > 0, steps / factors.multipliers, 1)

    @property
    def table_shape(self) -> tuple[int, ...]:
        return len(self.weights), *self.prototypes.shape[:2], len(self.multipliers)

    def table(self) -> Tensor:
        """int8 [taps, S, K, C_out]. Every step is exact or one rounded operation, so every machine agrees.

        Each tap makes up for a part of what those before it rounded off. A pixel's errors in neighbouring outputs
        then tend to cancel, and the next layers average them away.
        """
        table, multipliers = torch.empty(self.table_shape, dtype=torch.int8), self.multipliers.cpu().double()
        for part in self._parts():
            carried_error: Tensor | float = 0.0
            for tap, products in enumerate(self._products(part, torch.float64)):
                wanted = products.mul_(multipliers)
                table[tap, part] = rounded = (wanted + carried_error * CARRIED).round_().clamp_(-TOP, TOP)
                carried_error = wanted.sub_(rounded).add_(carried_error)
        return table.to(self.weights.device)

    def _best_limits(self, use: Tensor | None) -> Tensor:
        """For each output, the product to clip at: the one with the least error of rounding and clipping together."""
        largest = torch.ones(len(self.multipliers))
        for part in self._parts():
            for products in self._products(part, torch.float32):
                largest = largest.maximum(products.abs_().amax((0, 1)))
        if use is None:
            return largest
        counts, use = torch.zeros(SIZES + 1, len(largest)), (use * self.prototypes.any(2)).cpu()
        for part in self._parts():
            for products in self._products(part, torch.float32):
                sizes = products.abs_().mul_(SIZES / largest).add_(0.5).long().flatten(0, 1)
                counts.scatter_add_(0, sizes, use[part].reshape(-1, 1).expand(sizes.shape))
        shares = torch.arange(SIZES, -1, -1)[:, None] / SIZES
        clipping = (shares.flip(0).T - shares[:-1]).clamp(min=0).square() @ counts
        rounding = (shares[:-1] / TOP).square() / 12 * counts.sum(0)
        return largest * shares[(CLIPPING_WEIGHT * clipping + rounding).argmin(0), 0] if counts.any() else largest

    def _parts(self) -> list[slice]:
        """So few subspaces at a time that a tap's products stay in the cache."""
        _, s, k, outputs = self.table_shape
        count = max(ENTRIES_AT_ONCE // (k * outputs), 1)
        return [slice(first, first + count) for first in range(0, s, count)]

    def _products(self, part: slice, dtype: torch.dtype) -> Iterator[Tensor]:
        """[subspaces, K, C_out] for each tap. In float64 these whole numbers add up exactly in any order."""
        prototypes = self.prototypes[part].to("cpu", dtype)
        return (prototypes @ tap.to("cpu", dtype) for tap in self.weights[:, part])


def int8_table(codebook: Codebook, weights: Tensor, entries: str) -> tuple[Tensor, Tensor, Factors | None]:
    """The table of weights [taps, S, V, C_out], each output's step, and the factors to keep with it."""
    # Rows that are skipped are not added as bytes, and wide prototypes are about as large as their table.
    if (entries == COMPACT or codebook.free_zero) and not codebook.wide:
        factors, step = Factors.of(codebook.prototypes, weights, codebook.use)
        return factors.table(), step, factors if entries == COMPACT else None
    table = codebook.tabulate(weights)
    step = int8_step(table, BYTE_SUM_GROUPS.get(entries, BYTE_SUM_GROUPS["int8"]))
    return table.div_(step).round_().to(torch.int8), step, None


def int8_step(table: Tensor, group: int) -> Tensor:
    """For each output, the finest step at which entries fit in a byte, and so does the spread of a group's sum.

    The kernels then add a group's rows as bytes, which is nearly twice as fast. Most subspaces span a small part
    of the largest one's range, so this costs little or no resolution.
    """
    low, high = table.amin(2), table.amax(2)
    step = torch.maximum(high, -low).amax((0, 1)) / 127
    group = gcd(group, table.shape[1])
    if group >= BYTE_SUM_GROUPS["int8"]:
        spread = (high - low).unflatten(1, (-1, group)).sum(2).amax((0, 1))
        step = torch.maximum(step, spread / (255 - group))  # rounding widens each member by under a step
    return torch.where(step > 0, step, 1)


def _rounded(values: Tensor, steps: Tensor) -> Tensor:
    return torch.where(steps > 0, values / steps, 0).round_().clamp_(-TOP, TOP).to(torch.int8)
