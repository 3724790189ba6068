"""Measure a table model against its original."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from tabconv_pl.config import AUTO, meanings_in
from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels import backend_for
from tabconv_pl.kinds import Exact, Kind
from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.feeding import batches_for
from tabconv_pl.network.modules import (
    converted_layers,
    device_of,
    evaluating,
    hooked,
    no_grad_or_autocast,
    stored_bytes,
)
from tabconv_pl.network.operations import other_operations
from tabconv_pl.network.probe import Probe, ProbedLayer, probe
from tabconv_pl.network.record import is_table_model, record_of
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.outputs import Outputs, first_images
from tabconv_pl.report.comparison import Comparison, Mean
from tabconv_pl.report.harm import Harms
from tabconv_pl.report.metric import Measurement, Metric, measuring
from tabconv_pl.report.results import LayerReport, MetricScores, Report
from tabconv_pl.storage.model_file import stored_tensors
from tabconv_pl.storage.weights import tensors_of
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Data
from tabconv_pl.support.progress import track


@no_grad_or_autocast()
def evaluate(
    model: nn.Module,
    tables: nn.Module,
    data: Data,
    *,
    metric: Metric | None = None,
    outputs: str | Sequence[str] | None = None,
) -> Report:
    """Compare `tables` with `model`, the network that it was made from, on every image of `data`.

    Args:
        model: The original.
        tables: What `tabularize`, `search` or `load` returned.
        data: A tensor, a Dataset, or an iterable of batches, each `x` or `(x, y)`.
        metric: Your own score, for `report.metric`: a torchmetrics Metric, or a function `(outputs, targets) -> float`,
            whose values for the batches are averaged over the images.
        outputs: What the outputs mean, if not what the conversion's config says.
    """
    if is_table_model(model):
        raise TabConvError("evaluate takes the original network first and its table model second.")
    record, tables = record_of(tables), unwrapped(tables)
    device = device_of(tables)
    original = working_copy(model).to(device)
    measurements = [] if metric is None else [Measurement(metric, network) for network in (original, tables)]
    with evaluating(tables):
        evidence, stream = first_images(batches_for(original, measuring(data, *measurements)))
    found = probe(original, example := evidence[0].part(0, 2).inputs)
    _require_same_architecture(original, tables, [*found.layers, *record.folds.values()])

    last = [name for name in found.layers if found.usage[name].calls][-1]
    setting = meanings_in(outputs or record.config.get("outputs", AUTO))
    meanings = Outputs.of(original, evidence, setting, last in record.folds)
    comparison = Comparison(original, tables, found.layers, record.folds, meanings)
    shares = {name: Mean() for name in converted_layers(tables)}
    harms = Harms(original, tables, record.folds, meanings)
    with evaluating(tables):
        images = 0
        for number, batch in enumerate(track(stream, "Evaluating batches")):
            images += batch.size
            if ranks.owns(number):
                with hooked(tables, shares, lambda name, x: _count_terms(tables.get_submodule(name), x, shares[name])):
                    comparison.update(batch)
            if not record.unmasked_harms:
                harms.update(batch, ranks.owns(number))
    scores, similarities = comparison.accuracies(), comparison.similarities()
    density = dict.fromkeys(found.layers, 1.0) | {n: x for n, mean in shares.items() if (x := mean.value()) is not None}
    harm = record.unmasked_harms or harms.values()
    layers = [
        LayerReport(
            name=name,
            note=record.notes.get(name),
            s_c=similarities[name],
            s_c_unmasked=record.unmasked_s_c.get(name),
            harm=harm.get(name),
            **_layer_costs(found.layer(original, name), found.layer(tables, name), name in record.folds, density[name]),
        )
        for name in found.layers
    ]
    others = other_operations(original, example, found.layers) // found.images
    dense = others + sum(layer.baseline_operations for layer in layers)
    return Report(
        **scores,
        r_a=scores["accuracy"] / scores["baseline_accuracy"] if scores["baseline_accuracy"] else None,
        r_f=(others + sum(layer.operations for layer in layers)) / dense,
        r_f_worst=(others + sum(layer.worst_operations or layer.operations for layer in layers)) / dense,
        other_operations=others,
        table_share=sum(layer.baseline_operations for layer in layers if layer.kind == "table") / dense,
        r_s=stored_bytes(tables) / stored_bytes(original),
        r_file=_bytes(stored_tensors(tables)) / _bytes(tensors_of(original)),
        **_paper_ratios(original, tables, found, record.config, others),
        test_images=images,
        backend=backend_for(device),
        layers=layers,
        config=record.config,
        search=record.search,
        outputs=[meaning.name for meaning in meanings.meanings.values()],
        outputs_read_as=str(meanings),
        quality=record.quality,
        metric=_scored(*measurements) if measurements else None,
        disagreements=comparison.disagreements,
        pictures=comparison.pictures,
    )


def _scored(original: Measurement, converted: Measurement) -> MetricScores:
    values = original.value(), converted.value()  # the name may depend on them
    return MetricScores(original.name, *values)


def _count_terms(layer: Any, x: Tensor, share: Mean) -> None:
    """Those that are really added: a zero code adds none, and nor does a pair of zero levels."""
    if added := layer.terms_added(x):
        terms, read = added[0].cpu().numpy(), added[1][added[1] >= 0].numpy()  # a pixel counts as often as taps read it
        share.total += int((terms != 0).sum((0, 2))[read].sum())
        share.count += len(terms) * len(read) * terms.shape[2]


def _require_same_architecture(original: nn.Module, tables: nn.Module, names: list[str]) -> None:
    ours, theirs = dict(tables.named_modules()), dict(original.named_modules())
    if missing := [name for name in names if name not in ours or name not in theirs]:
        raise TabConvError(f"Only one of the networks has {missing[0]}. Pass the model that the tables were made from.")


def _bytes(tensors: dict[str, Tensor]) -> int:
    return sum(tensor.nbytes for tensor in tensors.values())


def _layer_costs(before: ProbedLayer, after: ProbedLayer, folded: bool, density: float) -> dict[str, Any]:
    (operations, size, _), kind = Exact().cost(before, folds_a_norm=folded), _kind_of(after)
    baseline = {"baseline_operations": operations // before.images, "baseline_bytes": size}
    now = {"kind": kind.name, "exact": kind is Exact, "bytes": stored_bytes(after.module)}
    return baseline | now | kind.measured(after, density)


def _kind_of(layer: ProbedLayer) -> type[Kind]:
    return layer.module.handler if isinstance(layer.module, ConvertedLayer) else Exact


def _paper_ratios(
    original: nn.Module, tables: nn.Module, found: Probe, config: dict[str, Any], others: int
) -> dict[str, Any]:
    """As in the paper's tables, a dense layer counts its multiply-accumulates, and K is the K asked for."""
    operations, dense, size = others / 2, others / 2, float(stored_bytes(tables))
    own_shapes = any(isinstance(settings, dict) for settings in (config.get("layers") or {}).values())
    k = None if own_shapes or config.get("max_r_f") or config.get("max_r_s") else config["k"]
    for name in found.layers:
        layer, macs = found.layer(tables, name), found.layer(original, name).multiply_accumulates / found.images
        counted, counted_size = _kind_of(layer).paper_cost(layer, k) or (macs, stored_bytes(layer.module))
        operations, dense, size = operations + counted, dense + macs, size + counted_size - stored_bytes(layer.module)
    return {"r_f_paper": operations / dense, "r_s_paper": size / stored_bytes(original)}
