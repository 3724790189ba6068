"""The types of a table's entries, and how they are rounded."""

from collections.abc import Iterator
from math import gcd

import torch
from torch import Tensor, nn

from tabconv_pl.encoders import Codebook
from tabconv_pl.kernels import kernels_for

# The rows of so many subspaces can be added as bytes. Narrow entries are int8 with a coarser step.
BYTE_SUM_GROUPS = {"int8": 4, "narrow": 8}
COMPACT = "compact"  # int8 entries that are the product of 8-bit factors
ENTRIES = (COMPACT, *BYTE_SUM_GROUPS, "float32")
TOP = 127
ENTRIES_AT_ONCE = 1 << 17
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
    def of(cls, codebook: Codebook, weights: Tensor, multipliers: Tensor | None = None) -> tuple["Factors", Tensor]:
        """The rounded factors, and for each output the value of one step of their table.

        Where the codebook knows how often each prototype is chosen, a few large entries are clipped for a finer step.
        That search takes most of the time, so training gives the `multipliers` of an earlier one.
        """
        # Each channel's range moves into its weights, so that a channel with large values keeps its small weights.
        prototypes, units = in_eight_bits(codebook.prototypes)
        weights = weights * units[..., None]
        steps = weights.abs().amax((0, 1, 2)) / TOP
        factors = cls(prototypes, _rounded(weights, steps), torch.ones_like(steps))
        factors.multipliers.copy_(TOP / factors._best_limits(codebook.use) if multipliers is None else multipliers)
        return factors, torch.where(steps > 0, steps / factors.multipliers, 1)

    @property
    def table_shape(self) -> tuple[int, ...]:
        return len(self.weights), *self.prototypes.shape[:2], len(self.multipliers)

    def table(self) -> Tensor:
        """int8 [taps, S, K, C_out]."""
        return kernels_for(self.weights.device, False).tabulate(self.prototypes, self.weights, self.multipliers)

    def _best_limits(self, use: Tensor | None) -> Tensor:
        """For each output, the product to clip at: the one with the least error of rounding and clipping together."""
        largest = torch.ones(len(self.multipliers))
        for part in self._parts():
            for products in self._products(part):
                largest = largest.maximum(products.abs_().amax((0, 1)))
        if use is None:
            return largest
        counts, use = torch.zeros(SIZES + 1, len(largest)), (use * self.prototypes.any(2)).cpu()
        for part in self._parts():
            for products in self._products(part):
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

    def _products(self, part: slice) -> Iterator[Tensor]:
        """[subspaces, K, C_out] for each tap."""
        prototypes = self.prototypes[part].cpu().float()
        return (prototypes @ tap.cpu().float() for tap in self.weights[:, part])


def in_eight_bits(prototypes: Tensor) -> tuple[Tensor, Tensor]:
    """Prototypes [S, K, V] as int8, and the value of one step of those [S, V]."""
    units = prototypes.abs().amax(1) / TOP
    return _rounded(prototypes, units[:, None]), units


def is_factored(codebook: Codebook, entries: str) -> bool:
    """Rows that are skipped are not added as bytes, and wide prototypes are about as large as their table."""
    return entries != "float32" and (entries == COMPACT or codebook.free_zero) and not codebook.wide


def int8_table(
    codebook: Codebook, weights: Tensor, entries: str, multipliers: Tensor | None = None
) -> tuple[Tensor, Tensor, Factors | None]:
    """The table of weights [taps, S, V, C_out], each output's step, and the factors to keep with it."""
    if is_factored(codebook, entries):
        factors, step = Factors.of(codebook, weights, multipliers)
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
    return (values / steps.where(steps > 0, torch.inf)).round_().clamp_(-TOP, TOP).to(torch.int8)
