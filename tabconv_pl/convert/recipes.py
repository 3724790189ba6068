"""Decide which layers become tables, and refuse what cannot work before anything is fitted."""

from dataclasses import dataclass
from enum import Enum, auto
from math import log2

from tabconv_pl import overrides
from tabconv_pl.config import AUTO, TabConvConfig
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import Layout
from tabconv_pl.layers.entries import COMPACT
from tabconv_pl.machine import available_memory
from tabconv_pl.network import costs
from tabconv_pl.network.probed import ProbedNetwork

MAX_REFIT_INPUTS = 10_000  # the regression's matrix has this many rows and columns
MAX_INT8_INPUTS = 1 << 17  # to one output, so that its sum fits in 32 bits
COARSE_V, COARSE_BITS = 4, 1.5  # with so long a subspace, or so few bits for a value, a table needs the regression
SET_EXACT = "per-layer setting"


class Refit(Enum):
    NONE = auto()
    GAIN_AND_BIAS = auto()
    REGRESSION = auto()


@dataclass(frozen=True)
class Recipe:
    """How one layer becomes a table, or int8."""

    layout: Layout
    config: TabConvConfig
    refit: Refit
    int8: bool = False


@dataclass(frozen=True)
class Recipes:
    of: dict[str, Recipe]  # in the order the layers run
    notes: dict[str, str]  # layer → why it is no table, or how it departs from the config

    @property
    def tables(self) -> list[str]:
        return [name for name, recipe in self.of.items() if not recipe.int8]


def recipes_for(probed: ProbedNetwork, config: TabConvConfig) -> Recipes:
    settings = overrides.assigned(config.layers or {}, probed.found.layers)
    recipes, notes, narrow = {}, dict(probed.obstacles), {}
    for name in probed.convertible:
        own = settings.get(name, {})
        exact, layer_config = own.get(overrides.EXACT), config.changed(overrides.for_tables(own))
        layout = layout_for(probed, name, layer_config)
        symbol, least = ("S", layer_config.s) if layer_config.s else ("V", layer_config.v or 1)
        if exact or own.get(overrides.INT8):
            notes[name] = "quicker than a harmless table" if config.tune_for_batch and not exact else SET_EXACT
        elif exact is None and config.exact_ends and name in (probed.running[0], probed.running[-1]):
            notes[name] = "first layer" if name == probed.running[0] else "last layer"
        elif layout.width < least:
            notes[name], narrow[name] = f"fewer than {symbol}={least} values", (layout.width, symbol, least)
        elif exact is None and config.exact_if_cheaper and (why := _costs_more(probed, name, layout, layer_config)):
            notes[name] = why
        else:
            refit = Refit.GAIN_AND_BIAS if config.refit == AUTO else Refit.NONE
            if _wants_regression(layout, layer_config) or (config.refit_last_layer and name == probed.running[-1]):
                if layout.taps * layout.width <= MAX_REFIT_INPUTS:
                    refit = Refit.REGRESSION
                else:
                    notes[name] = "too wide to refit"
            recipes[name] = Recipe(layout, layer_config, refit)
        wants_int8 = own.get(overrides.INT8, config.int8) and not exact
        if name not in recipes and wants_int8 and (recipe := int8_recipe(probed, name, config)):
            recipes[name] = recipe
        elif own.get(overrides.INT8):
            notes[name] = "too wide or grouped for int8"
    if narrow and not recipes and not any("cost more" in note for note in notes.values()):
        widest, symbol, least = max(narrow.values())
        raise TabConvError(
            f"{symbol}={least} is impossible: in the {config.layout} layout no layer has more than {widest} values "
            f"to split. Use {symbol}={widest} or less."
        )
    _require_memory(probed, {name: recipe for name, recipe in recipes.items() if not recipe.int8})
    return Recipes(recipes, notes)


def int8_recipe(probed: ProbedNetwork, name: str, config: TabConvConfig) -> Recipe | None:
    layer = probed.layer(name)
    if getattr(layer, "groups", 1) > 1 or layer.weight[0].numel() > MAX_INT8_INPUTS:
        return None
    refit = Refit.GAIN_AND_BIAS if config.refit else Refit.NONE
    return Recipe(Layout.of(layer, "pixel"), config, refit, int8=True)


def layout_for(probed: ProbedNetwork, name: str, config: TabConvConfig) -> Layout:
    width = Layout.of(probed.layer(name), config.layout).width
    return Layout.of(probed.layer(name), config.layout, config.s or -(-width // config.subspace_length))


def operations_of(probed: ProbedNetwork, name: str, layout: Layout, config: TabConvConfig, density: float = 1.0) -> int:
    """What the table layer will do for the probe's images, if this share of its codes add a row."""
    encoding, scaled = config.make_encoder().operations(config.prototypes, layout.v), config.entries != "float32"
    return costs.table_operations(layout, probed.found.usage[name], encoding, scaled, biased=True, density=density)


def bytes_of(probed: ProbedNetwork, name: str, layout: Layout, config: TabConvConfig) -> int:
    """The most that the table layer will store: entries, their factors, the coder, scale, bias and order."""
    outputs, k, s, v = len(probed.layer(name).weight), config.prototypes, layout.s, layout.v
    entries = layout.taps * s * k * outputs * (4 if config.entries == "float32" else 1)
    factors = (s * v * (k + layout.taps * outputs) + 4 * outputs) * (config.entries == COMPACT)
    return entries + factors + s * config.make_encoder().coder_bytes(k, v) + 4 * (2 * outputs + layout.width)


def _wants_regression(layout: Layout, config: TabConvConfig) -> bool:
    coarse = layout.v >= COARSE_V or log2(config.prototypes) / layout.v <= COARSE_BITS
    return coarse if config.refit == AUTO else bool(config.refit)


def _costs_more(probed: ProbedNetwork, name: str, layout: Layout, config: TabConvConfig) -> str | None:
    layer = probed.layer(name)
    if operations_of(probed, name, layout, config) < costs.dense_operations(layer, probed.found.usage[name]):
        return None
    return "grouped convolution: " * (getattr(layer, "groups", 1) > 1) + "tables would cost more"


def _require_memory(probed: ProbedNetwork, recipes: dict[str, Recipe]) -> None:
    sizes = {name: bytes_of(probed, name, recipe.layout, recipe.config) for name, recipe in recipes.items()}
    in_float32 = [size * (1 if recipes[name].config.entries == "float32" else 4) for name, size in sizes.items()]
    # The kernels and the file each take a copy, and every table is first built in float32.
    size, available = sum(sizes.values()), available_memory()
    if (needed := 2 * size + max(in_float32, default=0)) > available:
        raise TabConvError(
            f"The tables would take {size / 1e9:,.1f} GB, and {needed / 1e9:,.1f} GB while they are built, but "
            f"{available / 1e9:,.1f} GB of memory is free. Lower K or S, raise V, or use int8 entries."
        )
