"""The preset `fastest`: each layer is int8, unless a table is quicker and does little harm.

Nothing is timed here. The cycles are those of one AVX2 core, read off the engine's profiles.
"""

from dataclasses import replace
from math import ceil

from torch import Tensor

from tabconv_pl import overrides
from tabconv_pl.budget.forms import FINE_SHAPES, Form, LayerForms
from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert.recipes import int8_recipe
from tabconv_pl.kernels.runs import BLOCK
from tabconv_pl.layers import Layout
from tabconv_pl.network import costs

CLEARLY_QUICKER = 0.8  # of the time of int8; the cycles are no more exact than that
SHAPES = [*FINE_SHAPES, *((4, k) for k in (16, 32, 64, 128, 256))]

# For a block of outputs: a pair of channels without and with a sign, and a table's row.
PAIR_CYCLES, SIGNED_PAIR_CYCLES, ROW_CYCLES = 4.0, 5.5, 3.0
LEVEL_CYCLES, CODE_CYCLES = 0.5, 2.5  # to encode one value
# To fetch a cache line: of weights, which stay in the last cache; of a table as a stream; of a table at random.
WEIGHT_CYCLES, STREAM_CYCLES, MISS_CYCLES = 6.0, 22.0, 50.0
TILE = 512  # positions that share one fetch


class QuickForms(LayerForms):
    """The first form of each layer is int8. `latency` is in cycles."""

    def __init__(self, calibration: Calibration, config: TabConvConfig) -> None:
        super().__init__(calibration, config, as_planned=True)

    def _measured(self, name: str, rows: Tensor) -> list[Form]:
        if not int8_recipe(self.probed, name, self.config):
            return [self._exact(name)]
        int8 = replace(self._exact(name), settings=overrides.INT8, latency=self._cycles(name, rows))
        times = {shape: self._cycles(name, rows, shape) for shape in self._fitting(name, rows, SHAPES)}
        if not (quicker := [shape for shape, time in times.items() if time < CLEARLY_QUICKER * int8.latency]):
            return [int8]
        model = self._damage_model(name, rows)
        tables = {
            (v, k): self._table(name, {"v": v, "k": k}, model.estimate(v, k, self.config.entries)) for v, k in quicker
        }
        return [int8, *(replace(form, latency=times[shape]) for shape, form in tables.items())]

    def _cycles(self, name: str, rows: Tensor, shape: tuple[int, int] | None = None) -> float:
        """For one image: as a table with this V and K, or without any as int8."""
        layer, found = self.probed.layer(name), self.probed.found
        layout, usage, signed = Layout.of(layer, "pixel"), found.usage[name], bool(rows.min() < 0)
        taps = (layout.sources(usage.input_shape[len(usage.input_shape) - len(layout.window.kernel) :]) >= 0).float()
        v, k = shape or (2, 0)
        density = float(rows[:, : rows.shape[1] // v * v].unflatten(1, (-1, v)).any(2).float().mean().nan_to_num(1))
        positions = costs.positions(layout, usage) / found.images
        words = layout.channels / v * ceil(len(layer.weight) / BLOCK)
        items = positions * float(taps.sum(1).mean()) * words * density
        tiles = max(positions / TILE, 1 / (self.config.tune_for_batch or 1))
        all_rows, values = tiles * float(taps.amax(0).sum()) * words, usage.input_values / found.images
        if shape:
            return items * ROW_CYCLES + values * CODE_CYCLES + min(all_rows * k * STREAM_CYCLES, items * MISS_CYCLES)
        products = items * (SIGNED_PAIR_CYCLES if signed else PAIR_CYCLES)
        return products + values * LEVEL_CYCLES + 2 * min(all_rows, items) * WEIGHT_CYCLES
