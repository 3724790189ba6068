"""The user's own score of a network."""

from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map, tree_map_only

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.network.feeding import Feeder
from tabconv_pl.network.modules import device_of
from tabconv_pl.support.batches import Batch, Data, Records, as_batch, batches, is_pictures, label_key, raw_batches, run

Metric = Callable[..., Any]  # a torchmetrics Metric, or a function (outputs, targets) -> float


class Measurement:
    """Of one network, batch by batch. Every rank measures all of them.

    A function gets each batch as the user gave it, and its values are averaged over the images.
    """

    def __init__(self, metric: Metric, network: nn.Module) -> None:
        if isinstance(metric, type) or not callable(metric):
            raise TabConvError(f"{metric!r} is no metric. Pass a torchmetrics Metric's instance, or a function.")
        self.name = name_of(metric)
        self._metric: Any = metric
        self._network, self._total, self._images = network, 0.0, 0
        self._feeder = Feeder(network)
        self._accumulates = all(hasattr(metric, method) for method in ("update", "compute", "reset"))
        if self._accumulates:
            self._metric = deepcopy(self._metric)
            self._metric.to(device_of(network))
            self._metric.distributed_available_fn = lambda: False
            self._metric.reset()

    def update(self, raw: Any) -> None:
        device, whole = device_of(self._network), as_batch(raw, None)
        if (targets := targets_in(raw, whole)) is None:
            raise TabConvError(f"The metric {self.name} needs targets. Pass batches of the form (x, y).")
        targets = tree_map_only(Tensor, lambda x: x.to(device), targets)
        outputs = _joined([run(self._network, self._feeder(batch).inputs) for batch in batches([whole], device)])
        try:
            value = (self._metric.update if self._accumulates else self._metric)(outputs, targets)
        except (ValueError, RuntimeError, TypeError, IndexError) as error:
            raise TabConvError(
                f"The metric {self.name} failed ({first_line(error)}). It must take the network's outputs and a "
                "batch's targets as they are."
            ) from error
        if not self._accumulates:
            self._total, self._images = self._total + self._number(value) * whole.size, self._images + whole.size

    def value(self) -> float:
        return self._number(self._metric.compute()) if self._accumulates else self._total / self._images

    def _number(self, value: Any) -> float:
        if isinstance(value, Mapping):  # such as mAP, whose first entry is the usual figure
            key, value = next(iter(value.items()))
            self.name = f"{name_of(self._metric)} ({key})"
        try:
            return float(value)
        except (TypeError, ValueError, RuntimeError):
            raise TabConvError(f"The metric {self.name} gives {value!r}. Let it give one number.") from None


def measuring(data: Data, *measurements: Measurement) -> Iterator[Any]:
    """The data's batches, each measured on its way."""
    for raw in raw_batches(data):
        for measurement in measurements:
            measurement.update(raw)
        yield raw


def name_of(metric: Any) -> str:
    metric = getattr(metric, "func", metric)  # of a partial
    return getattr(metric, "__name__", type(metric).__name__).replace("<lambda>", "metric")


def targets_in(raw: Any, whole: Batch) -> Any:
    """A list of dicts holds them beside its pictures."""
    if isinstance(raw, Mapping):
        return whole.inputs.get(label_key(raw))
    if is_pictures(whole.inputs) and not isinstance(raw[0], tuple | list):
        return raw if isinstance(whole.inputs, Records) else None
    return (raw[1] if whole.labels is None else whole.labels) if isinstance(raw, tuple | list) and raw[1:] else None


def _joined(outputs: list[Any]) -> Any:
    """Those of a batch that was run in parts. A detector gives a list with a dict for each picture."""
    if len(outputs) == 1:
        return outputs[0]
    if isinstance(outputs[0], list) and isinstance(outputs[0][0], Mapping):
        return [item for part in outputs for item in part]
    return tree_map(lambda *parts: torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0], *outputs)
