"""Bring a loader's batches into the form that a network takes, where they come as dicts."""

import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.conventions import is_of_hugging_face
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.modules import device_of
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.support.batches import Batch, Data, Records, as_labels, batches, label_key, run, tensors_in

log = logging.getLogger(__name__)


def batches_for(network: nn.Module, data: Data, limit: int | None = None) -> Iterator[Batch]:
    return map(Feeder(network), batches(data, device_of(unwrapped(network)), limit))


class Feeder:
    """Any other batch passes through as it is."""

    def __init__(self, network: nn.Module) -> None:
        self.network = unwrapped(network)
        self._form: Callable[[Batch], Batch] | None = None

    def __call__(self, batch: Batch) -> Batch:
        if isinstance(batch.inputs, Records):
            self._form = self._form or self._form_that_runs(batch.part(0, 2))
            return self._form(batch)
        return self._by_name(batch.inputs) if isinstance(batch.inputs, dict) and batch.labels is None else batch

    def _by_name(self, inputs: dict[str, Any]) -> Batch:
        """What `forward` cannot do without is an input, whatever it is called."""
        parameters, labels = inspect.signature(self.network.forward).parameters, None
        takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters.values())
        if (key := label_key(inputs)) and len(inputs) > 1:
            is_optional = key not in parameters or parameters[key].default is not inspect.Parameter.empty
            is_taken = (key in parameters or takes_any) and not is_of_hugging_face(self.network)  # for a loss alone
            labels = inputs[key] if is_optional and (not is_taken or key.startswith("label")) else None
            if is_optional and not is_taken:
                inputs = {name: x for name, x in inputs.items() if name != key}
        labels = labels if isinstance(labels, Tensor) else None
        if not takes_any and parameters.keys().isdisjoint(inputs) and len(tensors_in(inputs)) == 1:
            return Batch(tensors_in(inputs)[0], labels)
        return Batch(inputs, labels)

    def _form_that_runs(self, batch: Batch) -> Callable[[Batch], Batch]:
        network = working_copy(self.network)
        forms = {
            "as they are": lambda x: x,
            "as a list of their pictures": _listed,
            "with their pictures stacked": _stacked,
        }
        for words, form in forms.items():
            with suppress(Exception), torch.no_grad():  # the user's code can refuse a form in any way
                run(network, form(batch).inputs)
                log.info("The batches are lists of dicts, and the network takes them %s.", words)
                return form
        return forms["as they are"]  # whose failure is explained later


def _listed(batch: Batch) -> Batch:
    key = label_key(batch.inputs[0])
    own = [_as_number(record.get(key)) for record in batch.inputs]
    labels = as_labels(own) if batch.labels is None else batch.labels
    return Batch(batch.inputs.pictures, labels if isinstance(labels, Tensor) else None)


def _stacked(batch: Batch) -> Batch:
    pictures, labels = _listed(batch)
    if len({x.shape for x in pictures}) > 1:
        raise TabConvError("The network takes a batch as one tensor, and these pictures differ in size. Resize them.")
    return Batch(torch.stack(pictures), labels if labels is None else labels.to(pictures[0].device))


def _as_number(label: Any) -> Any:
    return label.item() if isinstance(label, Tensor) and not label.ndim else label
