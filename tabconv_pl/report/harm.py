"""Which layers hurt: each converted layer's share of the divergence from the original.

Scale each layer's error by a factor of its own. The divergence is about quadratic in these, so it is the sum of half
its derivatives by them. One backward pass gives them all, with the errors that the layers make in company.
"""

from collections import Counter
from math import isfinite
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.network.fold import without_fused_relus
from tabconv_pl.network.modules import converted_layers, hooked
from tabconv_pl.network.randomness import RandomState
from tabconv_pl.network.record import is_table_model, record_of
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts
from tabconv_pl.outputs import Outputs
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch, images_for, pictures_of, pixels_of, run

ENOUGH_PIXELS, FEWEST_IMAGES, MOST_IMAGES = 1 << 22, 64, 1024
PIXELS_AT_ONCE = 1 << 17  # the backward pass holds every activation of so many


class Harms:
    """Give it every batch in order: it measures the first few images, of which each rank takes its own."""

    def __init__(self, original: nn.Module, tables: nn.Module, folds: dict[str, str], outputs: Outputs) -> None:
        """`folds` names the batch norms that `original` still has and `tables` has folded."""
        self.original, self.tables, self.folds, self.outputs = original, tables, folds, outputs
        # Retrained layers make up for each other, so that their differences from the original are no errors.
        retrained = is_table_model(tables) and record_of(tables).config.get("retrained_epochs")
        self._layers = {} if retrained or not outputs.meanings else converted_layers(tables)
        self._totals: Counter[str] = Counter()
        self._seen = self._measured = 0

    def update(self, batch: Batch, owned: bool = True) -> None:
        wanted = images_for(batch.inputs, ENOUGH_PIXELS, FEWEST_IMAGES, MOST_IMAGES) - self._seen
        step = max(PIXELS_AT_ONCE // pixels_of(batch.inputs), 2)
        for start in range(0, min(wanted, batch.size) if owned and self._layers else 0, step):
            part = batch.part(start, min(start + step, wanted))
            self._totals.update(self._derivatives(part.inputs))
            self._measured += part.size
        self._seen += batch.size

    def values(self) -> dict[str, float]:
        """Over all ranks. A layer that no gradient reaches is left out, and one whose error happens to help has 0."""
        totals: Counter[str] = Counter()
        for of_rank in ranks.gathered([self._totals]):
            totals.update(of_rank)
        images = sum(ranks.gathered([self._measured]))
        return {name: max(total, 0) / (2 * images) for name, total in totals.items() if isfinite(total)}

    def _derivatives(self, inputs: Any) -> dict[str, float]:
        """Summed over the images."""
        converted: dict[str, Tensor] = {}
        ends = {self.folds.get(name, name): name for name in self._layers}
        factors = {name: torch.zeros((), requires_grad=True) for name in self._layers}

        def convert(name: str, x: Tensor) -> None:
            with torch.no_grad():
                converted[name] = self._layers[name](x.detach())

        def blend(end: str, exact: Tensor) -> Tensor:
            """The converted layer's values, with the exact layer's gradient."""
            return exact + (1 + factors[ends[end]]) * (converted.pop(ends[end]) - exact.detach())

        state = RandomState()
        with torch.no_grad():
            expected = run(self.original, inputs)
        converting, blending = hooked(self.original, self._layers, convert), hooked(self.original, ends, after=blend)
        with (
            without_fused_relus(self.tables),
            converting,
            blending,
            torch.enable_grad(),
            TinyMapsAsProducts(),
            state.again(),
        ):
            try:
                total = self.outputs.divergences(run(self.original, inputs), expected).mean() * len(pictures_of(inputs))
                gradients = torch.autograd.grad(total, list(factors.values()), allow_unused=True)
            except (RuntimeError, ValueError, IndexError):  # the network is not differentiable
                return {}
        return {name: float(x) for name, x in zip(factors, gradients, strict=True) if x is not None}
