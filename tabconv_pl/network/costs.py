"""Operations and bytes of a layer, for the images of one probe: as they really are, and as the paper counts them.

Both sides count the taps that fall in the padding. Neither counts activations, pooling or residual additions.
"""

from math import log2, prod
from typing import Any

from torch import nn

from tabconv_pl.layers import Int8Layer, Layout, TableLayer
from tabconv_pl.network.modules import state_tensors
from tabconv_pl.network.probe import TRANSPOSED_LAYERS, Usage


def stored_bytes(module: nn.Module) -> int:
    orders = (layer.layout.order or () for layer in module.modules() if isinstance(layer, TableLayer))
    return sum(tensor.nbytes for tensor in state_tensors(module)) + 4 * sum(map(len, orders))


def multiply_accumulates(layer: Any, usage: Usage) -> int:
    values = usage.input_values if isinstance(layer, TRANSPOSED_LAYERS) else usage.output_values
    return values * prod(layer.weight.shape[1:])


def dense_operations(layer: Any, usage: Usage, normalised: bool = False) -> int:
    """A sum of D products takes D − 1 additions, and one more for a bias or a batch norm that folds into one."""
    return 2 * multiply_accumulates(layer, usage) - (
        usage.output_values if layer.bias is None and not normalised else 0
    )


def table_operations(
    layout: Layout, usage: Usage, encoding: int, scaled: bool, biased: bool, density: float = 1.0
) -> int:
    """`encoding` is the cost of one subvector, and `density` the share of the lookups that add a row."""
    rows = usage.input_values // layout.channels if layout.name == "pixel" else positions(layout, usage)
    additions = max(layout.taps * layout.s * density - 1, 0)
    return rows * layout.s * encoding + round(usage.output_values * (additions + scaled + biased))


def int8_operations(layer: Int8Layer, usage: Usage, density: float) -> int:
    """Each input is scaled, shifted and held to both ends. `density` is the share of the pairs that are multiplied."""
    return 4 * usage.input_values + round(usage.output_values * (2 * layer.window.taps * layer.channels * density + 1))


def positions(layout: Layout, usage: Usage) -> int:
    return usage.output_values // max(usage.output_shape[-1 - len(layout.window.kernel)], 1)


def paper_operations(positions: float, outputs: int, s: int, k: int) -> float:
    """The paper charges log₂K for any encoding and log₂S for a sum of S rows."""
    return positions * (s * log2(k) + outputs * log2(s))


def paper_bytes(positions: float, outputs: int, s: int, k: int, entry_bytes: int) -> float:
    """The paper counts the indices and the entries, but not what encoding needs."""
    return positions * s * log2(k) + outputs * s * k * entry_bytes
