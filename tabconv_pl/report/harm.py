"""Which layers hurt: the KL divergence that each converted layer would add if all others were exact.

To second order that is half the squared product of the layer's error with a gradient of the logits, taken along a
random direction whose covariance is their Fisher matrix. So one backward pass measures every layer.
"""

from collections import Counter, defaultdict
from contextlib import ExitStack
from functools import partial
from math import isfinite
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl import ranks
from tabconv_pl.batches import Batch, pixels_of, run, tensors_in
from tabconv_pl.layers import TableLayer
from tabconv_pl.network.blueprint import blueprint_of, int8_layers, is_table_model, table_layers
from tabconv_pl.network.fisher import fisher_direction
from tabconv_pl.network.logits import class_scores
from tabconv_pl.network.outputs import logits_in
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts

ENOUGH_PIXELS, FEWEST_IMAGES, MOST_IMAGES = 1 << 22, 64, 256
PIXELS_AT_ONCE = 1 << 17  # the backward pass holds every activation of so many


class Harms:
    """Give it every batch in order: it measures the first few images, of which each rank takes its own."""

    def __init__(self, original: nn.Module, tables: nn.Module, folds: dict[str, str]) -> None:
        """`folds` names the batch norms that `original` still has and `tables` has folded."""
        self.original, self.folds = original, folds
        # Retrained layers make up for each other, so that one of them alone says nothing.
        retrained = is_table_model(tables) and blueprint_of(tables).config.get("retrained_epochs")
        self._layers: dict[str, nn.Module] = {} if retrained else {**table_layers(tables), **int8_layers(tables)}
        self._totals: Counter[str] = Counter()
        self._seen = self._measured = 0

    def update(self, batch: Batch, owned: bool = True) -> None:
        pixels = pixels_of(batch.inputs)
        wanted = min(max(ENOUGH_PIXELS // pixels, FEWEST_IMAGES), MOST_IMAGES) - self._seen
        step = max(PIXELS_AT_ONCE // pixels, 2)
        for start in range(0, min(wanted, batch.size) if owned and self._layers else 0, step):
            part = batch.part(start, min(start + step, wanted))
            self._totals.update(self._squared_effects(part.inputs, seed=self._seen + start))
            self._measured += part.size
        self._seen += batch.size

    def values(self) -> dict[str, float]:
        """Over all ranks. A layer that no gradient reaches is left out."""
        totals: Counter[str] = Counter()
        for of_rank in ranks.gathered([self._totals]):
            totals.update(of_rank)
        images = sum(ranks.gathered([self._measured]))
        return {name: total / (2 * images) for name, total in totals.items() if isfinite(total)}

    def _squared_effects(self, inputs: Any, seed: int) -> dict[str, float]:
        converted: dict[str, Tensor] = {}
        dials: list[tuple[str, Tensor]] = []

        def convert(name: str, module: nn.Module, *arguments: Any) -> None:
            with torch.no_grad():
                converted[name] = self._layers[name](tensors_in(arguments)[0].detach())

        def blend(name: str, module: nn.Module, args: Any, exact: Tensor) -> Tensor:
            """Each image has a dial for how much of the error is let in. At zero, its gradient is the effect."""
            dials.append((name, exact.new_zeros(len(exact), *[1] * (exact.ndim - 1), requires_grad=True)))
            return exact + dials[-1][1] * (converted.pop(name) - exact.detach())

        with ExitStack() as hooks, torch.enable_grad(), TinyMapsAsProducts():
            for name, table in self._layers.items():
                if isinstance(table, TableLayer) and table.relu:  # the original applies its own
                    table.relu = False
                    hooks.callback(setattr, table, "relu", True)
                layer, last = map(self.original.get_submodule, (name, self.folds.get(name, name)))
                hooks.enter_context(layer.register_forward_pre_hook(partial(convert, name), with_kwargs=True))
                hooks.enter_context(last.register_forward_hook(partial(blend, name)))
            try:
                if (logits := logits_in(run(self.original, inputs), Batch(inputs, None))) is None:
                    return {}
                logits = class_scores(logits)
                direction = fisher_direction(logits.detach(), seed)
                effects = torch.autograd.grad(logits, [dial for _, dial in dials], direction, allow_unused=True)
            except (RuntimeError, ValueError, IndexError):  # the network is not differentiable
                return {}
        squares: dict[str, float] = defaultdict(float)
        for (name, _), effect in zip(dials, effects, strict=True):
            if effect is not None:
                squares[name] += float(effect.square().sum())
        return squares
