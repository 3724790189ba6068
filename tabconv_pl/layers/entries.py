"""The types of a table's entries, and how they are rounded."""

from math import gcd

import torch
from torch import Tensor

from tabconv_pl.encoders import Codebook
from tabconv_pl.layers.factors import Factors

# The rows of so many subspaces can be added as bytes. Narrow entries are int8 with a coarser step.
BYTE_SUM_GROUPS = {"int8": 4, "narrow": 8}
COMPACT = "compact"  # int8 entries that are the product of 8-bit factors
ENTRIES = (COMPACT, *BYTE_SUM_GROUPS, "float32")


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
