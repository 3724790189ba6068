"""Bring a loader's batches into the form that a network takes, where they come as dicts."""

import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from inspect import Parameter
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

Form = Callable[[Batch], Batch]


def batches_for(network: nn.Module, data: Data, limit: int | None = None) -> Iterator[Batch]:
    return map(Feeder(network), batches(data, device_of(unwrapped(network)), limit))


class Feeder:
    """Any other batch passes through as it is. Where names do not tell the form, the network is tried on each."""

    def __init__(self, network: nn.Module) -> None:
        self.network = unwrapped(network)
        self._form: Form | None = None

    def __call__(self, batch: Batch) -> Batch:
        if isinstance(batch.inputs, Records):
            forms: dict[str, Form] = {
                "as they are": _same,
                "as a list of their pictures": _listed,
                "with the pictures stacked": _stacked,
            }
            return self._in_a_form_that_runs(batch, "lists of dicts", forms)
        if not isinstance(batch.inputs, dict):
            return batch
        parameters, key = inspect.signature(self.network.forward).parameters, label_key(batch.inputs)
        takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters.values())
        if not takes_any and parameters.keys().isdisjoint(batch.inputs):
            forms = {"as one argument": _whole, "as their pictures alone": _pictures_alone}
            return self._in_a_form_that_runs(_with_labels(batch, key), "dicts", forms)
        if not key or len(batch.inputs) == 1 or (key in parameters and parameters[key].default is Parameter.empty):
            return batch  # what `forward` cannot do without is an input, whatever it is called
        if (key in parameters or takes_any) and not is_of_hugging_face(self.network):  # which wants them for a loss
            return _with_labels(batch, key) if key.startswith("label") else batch
        return Batch({name: x for name, x in batch.inputs.items() if name != key}, _with_labels(batch, key).labels)

    def _in_a_form_that_runs(self, batch: Batch, kind: str, forms: dict[str, Form]) -> Batch:
        for words, form in () if self._form else forms.items():
            with suppress(Exception), torch.no_grad():  # the user's code can refuse a form in any way
                run(working_copy(self.network), form(batch.part(0, 2)).inputs)
                log.info("The batches are %s, and the network takes them %s.", kind, words)
                self._form = form
                break
        self._form = self._form or _same  # whose failure is explained later
        return self._form(batch)


def _same(batch: Batch) -> Batch:
    return batch


def _with_labels(batch: Batch, key: str | None) -> Batch:
    labels = batch.inputs.get(key) if batch.labels is None else batch.labels
    return Batch(batch.inputs, labels if isinstance(labels, Tensor) else None)


def _whole(batch: Batch) -> Batch:
    return Batch((batch.inputs,), batch.labels)


def _pictures_alone(batch: Batch) -> Batch:
    return Batch(max(tensors_in(batch.inputs), key=Tensor.dim), batch.labels)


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
