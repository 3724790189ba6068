"""Decide which layers become tables, and refuse what cannot work before anything is fitted."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from tabconv_pl.batches import all_finite
from tabconv_pl.config import TabConvConfig
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import Layout, Window
from tabconv_pl.machine import available_memory
from tabconv_pl.network.blueprint import is_table_model
from tabconv_pl.network.fold import fold_batch_norms
from tabconv_pl.network.graph import Followers
from tabconv_pl.network.modules import is_plain, working_copy
from tabconv_pl.network.probe import DENSE_LAYERS, Probe, probe
from tabconv_pl.report import costs
from tabconv_pl.runtime import backend

MAX_REFIT_INPUTS = 10_000  # the regression's matrix has this many rows and columns


@dataclass
class Plan:
    original: nn.Module  # a copy of the user's network, with its batch norms folded
    folds: dict[str, str]
    found: Probe
    layouts: dict[str, Layout]  # the layers to convert, in the order they run
    refitted: set[str]
    notes: dict[str, str]


def make_plan(model: nn.Module, example: Any, config: TabConvConfig) -> Plan:
    backend()  # an impossible TABCONV_BACKEND fails here, not after the first layer
    if is_table_model(model):
        raise TabConvError("This model has already been converted. Pass the original network.")
    network = working_copy(model)
    found = probe(network, example)
    _require_finite(network, found)
    ran = [name for name in found.layers if found.usage[name].calls]
    if not ran:
        raise TabConvError("The model runs no convolution and no linear layer, so there is nothing to convert.")
    network, folds = fold_batch_norms(network, found, example)

    followers = Followers(network)
    notes = {name: why for name in found.layers if (why := _obstacle(network, name, found, followers))}
    if config.exact_ends:
        notes = {ran[-1]: "last layer", ran[0]: "first layer"} | notes
    layouts = {name: _layout(network.get_submodule(name), config) for name in found.layers if name not in notes}
    notes |= _too_narrow(layouts, config)
    for name, layout in layouts.items():
        if name not in notes and config.exact_if_cheaper and _costs_more(network, name, layout, found, config):
            notes[name] = "tables would cost more"
    layouts = {name: layout for name, layout in layouts.items() if name not in notes}
    wanted = [name for name in layouts if config.refit or (config.refit_last_layer and name == ran[-1])]
    refitted = {name for name in wanted if layouts[name].taps * layouts[name].width <= MAX_REFIT_INPUTS}
    notes |= {name: "too wide to refit" for name in wanted if name not in refitted}
    _require_memory(network, layouts, config)
    return Plan(network, folds, found, layouts, refitted, notes)


def _require_finite(network: nn.Module, found: Probe) -> None:
    if all_finite(found.output):
        return
    if broken := [name for name, tensor in network.state_dict().items() if not all_finite(tensor)]:
        raise TabConvError(f"{broken[0]} holds NaN or infinity, and so do the activations. Use sound weights.")
    raise TabConvError("The model's activations hold NaN or infinity. Check the weights and the scale of the inputs.")


def _obstacle(network: nn.Module, name: str, found: Probe, followers: Followers) -> str | None:
    """Why a table layer cannot stand in for this layer."""
    layer, usage = network.get_submodule(name), found.usage[name]
    parent = network.get_submodule(name.rpartition(".")[0])
    # Transformer layers read their children's weights on a fast path that a probe does not take.
    if usage.read_from_outside or isinstance(parent, nn.TransformerEncoderLayer):
        return "its weights are read elsewhere"
    if usage.calls == 0:
        return "never runs in eval mode"
    if usage.calls > 1 or followers.call_count(name) > 1:
        return "called more than once"
    if not isinstance(layer, DENSE_LAYERS):
        return "transposed convolution"
    if not is_plain(layer, *DENSE_LAYERS):
        return "has its own forward or hooks"
    if getattr(layer, "groups", 1) > 1:
        return "grouped convolution"
    return None


def _layout(layer: Any, config: TabConvConfig) -> Layout:
    whole = Layout(config.layout, Window.of(layer), channels=layer.weight.shape[1], s=1)
    s = config.s or -(-whole.width // config.subspace_length)
    return Layout(whole.name, whole.window, whole.channels, s)


def _too_narrow(layouts: dict[str, Layout], config: TabConvConfig) -> dict[str, str]:
    """The layers whose rows have fewer values than the S or V asked for; an error if that is all of them."""
    symbol, least = ("S", config.s) if config.s else ("V", config.v or 1)
    narrow = {name: f"fewer than {symbol}={least} values" for name, layout in layouts.items() if layout.width < least}
    if narrow and len(narrow) == len(layouts):
        widest = max(layout.width for layout in layouts.values())
        raise TabConvError(
            f"{symbol}={least} is impossible: in the {config.layout} layout no layer has more than {widest} values "
            f"to split. Use {symbol}={widest} or less."
        )
    return narrow


def _costs_more(network: nn.Module, name: str, layout: Layout, found: Probe, config: TabConvConfig) -> bool:
    usage, encoding = found.usage[name], config.make_encoder().operations(config.k, layout.v)
    tables = costs.table_operations(layout, usage, encoding, scaled=config.entries == "int8", biased=True)
    return tables >= costs.dense_operations(network.get_submodule(name), usage)


def _require_memory(network: nn.Module, layouts: dict[str, Layout], config: TabConvConfig) -> None:
    outputs = {name: len(network.get_submodule(name).weight) for name in layouts}  # type: ignore[arg-type]
    entries = [layout.taps * layout.s * config.k * outputs[name] for name, layout in layouts.items()]
    prototypes = 4 * sum(layout.s * config.k * layout.v for layout in layouts.values())
    size = sum(entries) * (1 if config.entries == "int8" else 4) + prototypes
    # The kernels and the file each take a copy, and every table is first built in float32.
    needed, available = 2 * size + 4 * max(entries, default=0), available_memory()
    if needed > available:
        raise TabConvError(
            f"The tables would take {size / 1e9:,.1f} GB, and {needed / 1e9:,.1f} GB while they are built, but "
            f"{available / 1e9:,.1f} GB of memory is free. Lower K or S, raise V, or use int8 entries."
        )
