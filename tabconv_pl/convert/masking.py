"""Priority masking: leave exact the layers that hurt most."""

from collections.abc import Iterable
from math import isfinite
from typing import Any

from torch import nn

from tabconv_pl.batches import Batch
from tabconv_pl.config import TabConvConfig
from tabconv_pl.errors import TabConvError
from tabconv_pl.network import costs
from tabconv_pl.network.graph import residual_blocks
from tabconv_pl.network.probed import ProbedNetwork
from tabconv_pl.progress import track
from tabconv_pl.report.comparison import Comparison
from tabconv_pl.report.harm import Harms
from tabconv_pl.scoring import Unit


class Masking:
    """Measures the fully converted network once, and then answers for any masking rate, unit and rule."""

    def __init__(self, probed: ProbedNetwork, converted: set[str], tables: nn.Module, images: Iterable[Any]) -> None:
        self.probed, self.converted, self.layers = probed, converted, probed.running
        self.blocks = residual_blocks(probed.original)
        comparison = Comparison(probed.original, tables, [*self.layers, *self.blocks], folds={})
        harms = Harms(probed.original, tables, folds={})
        for inputs in track(images, "Scoring layers"):
            comparison.update(Batch(inputs, None))
            harms.update(Batch(inputs, None))
        self.harms = harms.values()
        self.similarities = {name: value for name, value in comparison.similarities().items() if value is not None}

    def masked(self, config: TabConvConfig) -> list[str]:
        """The table layers to leave exact."""
        members = self._units(config.mask_unit)
        units = [
            Unit(name, self.similarities[name], self._cost(layers), self._harm(layers))
            for name, layers in members.items()
        ]
        scorer = config.make_scorer()
        scores = [float(score) for score in scorer.scores(units)]
        if len(scores) != len(units) or not all(map(isfinite, scores)):
            raise TabConvError(f"{type(scorer).__name__}.scores must give {len(units)} finite numbers. Correct it.")
        tables = [[name for name in layers if name in self.converted] for layers in members.values()]
        candidates = [index for index in range(0 if scorer.masks_first else 1, len(units)) if tables[index]]
        ranking = sorted(candidates, key=lambda index: -scores[index])
        return [name for index in ranking[: round(config.m * len(ranking))] for name in tables[index]]

    def _units(self, kind: str) -> dict[str, list[str]]:
        """Each unit's layers. A layer outside every residual block is a unit of its own."""
        units: dict[str, list[str]] = {}
        for layer in self.layers:
            around = [block for block in self.blocks if kind == "block" and layer.startswith(f"{block}.")]
            units.setdefault(max(around, key=len, default=layer), []).append(layer)
        return {name: layers for name, layers in units.items() if name in self.similarities}

    def _harm(self, layers: list[str]) -> float | None:
        harms = [self.harms[name] for name in layers if name in self.harms and name in self.converted]
        return sum(harms) if harms else None

    def _cost(self, layers: list[str]) -> int:
        network, found = self.probed.original, self.probed.found
        return sum(costs.dense_operations(network.get_submodule(x), found.usage[x]) for x in layers) // found.images
