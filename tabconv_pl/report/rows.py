"""Count the rows that inputs really add: a zero code adds none, and nor does a pair of zero levels."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.modules import converted_layers
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import tensors_in


class RowCount:
    """For the layers that skip zeros."""

    def __init__(self, tables: nn.Module) -> None:
        self._layers = converted_layers(tables)
        self._counts = {name: torch.zeros(2, dtype=torch.int64) for name in self._layers}  # rows and lookups

    @contextmanager
    def counting(self) -> Iterator[None]:
        with ExitStack() as hooks:
            for name, layer in self._layers.items():
                hooks.enter_context(layer.register_forward_pre_hook(partial(self._add, name), with_kwargs=True))
            yield

    def densities(self) -> dict[str, float]:
        """The share of each layer's lookups that added a row, over all ranks."""
        totals = {name: torch.stack(ranks.gathered([counts])).sum(0).tolist() for name, counts in self._counts.items()}
        return {name: rows / lookups for name, (rows, lookups) in totals.items() if lookups}

    def _add(self, name: str, layer: ConvertedLayer, *arguments: Any) -> None:
        if not (added := layer.terms_added(tensors_in(arguments)[0])):
            return
        codes, sources = added
        read = sources[sources >= 0]  # a pixel counts as often as taps read it
        rows = torch.from_numpy((codes.cpu().numpy() != 0).sum((0, 2)))[read].sum()
        self._counts[name] += torch.tensor([rows, len(codes) * len(read) * codes.shape[2]])
