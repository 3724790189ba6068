"""Measure a table model against its original."""

from itertools import chain
from typing import Any

from torch import Tensor, nn

from tabconv_pl import ranks
from tabconv_pl.batches import Data, batches
from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels import backend_for
from tabconv_pl.layers import Int8Layer, TableLayer
from tabconv_pl.network import costs
from tabconv_pl.network.blueprint import blueprint_of, is_table_model
from tabconv_pl.network.modules import device_of, evaluating, plain_tensors, working_copy
from tabconv_pl.network.probe import Probe, Usage, probe
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.progress import track
from tabconv_pl.report.comparison import Comparison
from tabconv_pl.report.harm import Harms
from tabconv_pl.report.results import LayerReport, Report
from tabconv_pl.report.rows import RowCount
from tabconv_pl.storage.derived import stored_tensors
from tabconv_pl.storage.weights import tensors_of


@plain_tensors()
def evaluate(model: nn.Module, tables: nn.Module, data: Data) -> Report:
    """Compare `tables` with `model`, the network that it was made from, on every image of `data`."""
    if is_table_model(model):
        raise TabConvError("evaluate takes the original network first and its table model second.")
    blueprint, tables = blueprint_of(tables), unwrapped(tables)
    device = device_of(tables)
    original = working_copy(model).to(device)
    stream = batches(data, device)
    first = next(stream)
    found = probe(original, first.part(0, 2).inputs)
    _require_same_architecture(original, tables, [*found.layers, *blueprint.folds.values()])

    comparison, rows = Comparison(original, tables, found.layers, blueprint.folds), RowCount(tables)
    harms = Harms(original, tables, blueprint.folds)
    with evaluating(tables):
        images = 0
        for number, batch in enumerate(track(chain([first], stream), "Evaluating batches")):
            images += batch.size
            if ranks.owns(number):
                with rows.counting():
                    comparison.update(batch)
            if not blueprint.unmasked_harms:
                harms.update(batch, ranks.owns(number))
    scores, similarities, densities = comparison.accuracies(), comparison.similarities(), rows.densities()
    harm = (blueprint.unmasked_harms or harms.values()) if scores["kl"] is not None else {}  # it is a share of that
    layers = [
        LayerReport(
            name=name,
            note=blueprint.notes.get(name),
            s_c=similarities[name],
            s_c_unmasked=blueprint.unmasked_s_c.get(name),
            harm=harm.get(name),
            **_layer_costs(
                original.get_submodule(name),
                tables.get_submodule(name),
                found.usage[name],
                found.images,
                name in blueprint.folds,
                densities.get(name, 1.0),
            ),
        )
        for name in found.layers
    ]
    dense = sum(layer.baseline_operations for layer in layers)
    return Report(
        **scores,
        r_a=scores["accuracy"] / scores["baseline_accuracy"] if scores["baseline_accuracy"] else None,
        r_f=sum(layer.operations for layer in layers) / dense,
        r_f_worst=sum(layer.worst_operations or layer.operations for layer in layers) / dense,
        table_share=sum(layer.baseline_operations for layer in layers if layer.form == "table") / dense,
        r_s=costs.stored_bytes(tables) / costs.stored_bytes(original),
        r_file=_bytes(stored_tensors(tables)) / _bytes(tensors_of(original)),
        **_paper_ratios(original, tables, found, blueprint.config),
        test_images=images,
        backend=backend_for(device),
        layers=layers,
        config=blueprint.config,
        search=blueprint.search,
        disagreements=comparison.disagreements,
    )


def _require_same_architecture(original: nn.Module, tables: nn.Module, names: list[str]) -> None:
    ours, theirs = dict(tables.named_modules()), dict(original.named_modules())
    if missing := [name for name in names if name not in ours or name not in theirs]:
        raise TabConvError(f"Only one of the networks has {missing[0]}. Pass the model that the tables were made from.")


def _bytes(tensors: dict[str, Tensor]) -> int:
    return sum(tensor.nbytes for tensor in tensors.values())


def _layer_costs(
    before: nn.Module, after: nn.Module, usage: Usage, images: int, folded: bool, density: float
) -> dict[str, Any]:
    dense = costs.dense_operations(before, usage, folded) // images
    fields = {"baseline_operations": dense, "baseline_bytes": costs.stored_bytes(before)}
    fields |= {"bytes": costs.stored_bytes(after)}
    if isinstance(after, Int8Layer):
        mean, worst = (costs.int8_operations(after, usage, share) // images for share in (density, 1))
        return fields | {
            "exact": False,
            "int8": True,
            "density": density,
            "operations": mean,
            "worst_operations": worst,
        }
    if not isinstance(after, TableLayer):
        return fields | {"exact": True, "operations": costs.dense_operations(after, usage) // images}
    layout, parts = after.layout, (after.coder.operations(), after.scale is not None, after.bias is not None)
    mean, worst = (costs.table_operations(layout, usage, *parts, share) // images for share in (density, 1))
    shape = {"layout": layout.name, "s": layout.s, "v": layout.v, "k": after.k, "entries": after.entries}
    counts = {"density": density, "operations": mean, "worst_operations": worst}
    return fields | shape | counts | {"exact": False, "coder": type(after.coder).__name__}


def _paper_ratios(original: nn.Module, tables: nn.Module, found: Probe, config: dict[str, Any]) -> dict[str, Any]:
    """As in the paper's tables, a dense layer counts its multiply-accumulates, and K is the K asked for."""
    operations, dense, size = 0.0, 0.0, float(costs.stored_bytes(tables))
    own_shapes = any(isinstance(settings, dict) for settings in (config.get("layers") or {}).values())
    uniform = config["k"] and not (own_shapes or config.get("max_r_f") or config.get("max_r_s"))
    for name in found.layers:
        layer, usage = tables.get_submodule(name), found.usage[name]
        macs = costs.multiply_accumulates(original.get_submodule(name), usage) / found.images
        dense += macs
        if isinstance(layer, TableLayer):
            layout, k = layer.layout, config["k"] if uniform else layer.k
            shape = (costs.positions(layout, usage) / found.images, layer.outputs, layout.taps * layout.s, k)
            operations += costs.paper_operations(*shape)
            size += costs.paper_bytes(*shape, layer.table.element_size()) - costs.stored_bytes(layer)
        else:
            operations += macs
    return {"r_f_paper": operations / dense, "r_s_paper": size / costs.stored_bytes(original)}
