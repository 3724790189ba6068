"""Run a table model and its original side by side."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from tabconv_pl.batches import Batch, first_tensor, run, tensors_in
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import TableLayer
from tabconv_pl.network.modules import device_of


class Comparison:
    """Accuracy, agreement and each layer's S_C. Each network runs on its own activations from the input on."""

    def __init__(self, original: nn.Module, tables: nn.Module, layers: list[str], folds: dict[str, str]) -> None:
        """`folds` names the batch norms that `original` still has and `tables` has folded."""
        self.original, self.tables, self.folds = original, tables, folds
        self.images = 0
        self._accuracies = {name: self._new_mean() for name in ("baseline_accuracy", "accuracy", "agreement")}
        self._similarities = {name: self._new_mean() for name in layers}
        self._expected: dict[str, Tensor] = {}

    def update(self, batch: Batch) -> None:
        with self._watching():
            theirs, ours = (first_tensor(run(network, batch.inputs)) for network in (self.original, self.tables))
        self._expected.clear()
        self.images += batch.size
        self._accuracies["agreement"].update(predicted_classes(ours) == predicted_classes(theirs))
        if batch.labels is not None:
            labels = as_classes(batch.labels, theirs)
            self._accuracies["baseline_accuracy"].update(predicted_classes(theirs) == labels)
            self._accuracies["accuracy"].update(predicted_classes(ours) == labels)

    def accuracies(self) -> dict[str, Any]:
        return {name: _value(mean) for name, mean in self._accuracies.items()}

    def similarities(self) -> dict[str, float | None]:
        return {name: _value(mean) for name, mean in self._similarities.items()}

    def _new_mean(self) -> MeanMetric:
        mean = MeanMetric(nan_strategy="disable", sync_on_compute=False)
        mean.set_dtype(torch.float64)
        return mean.to(device_of(self.tables))

    @contextmanager
    def _watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name in self._similarities:
                theirs, ours = self.original.get_submodule(self.folds.get(name, name)), self.tables.get_submodule(name)
                # A fused ReLU is left to the hook, so that every layer is compared before its activation.
                relu = isinstance(ours, TableLayer) and ours.relu
                if relu:
                    ours.relu = False  # type: ignore[assignment]
                    stack.callback(setattr, ours, "relu", True)
                stack.enter_context(theirs.register_forward_hook(partial(self._remember, name)))
                stack.enter_context(ours.register_forward_hook(partial(self._compare, name, relu)))
            yield

    def _remember(self, name: str, module: nn.Module, args: Any, output: Any) -> None:
        self._expected[name] = tensors_in(output)[0].clone()  # an in-place ReLU is about to overwrite it

    def _compare(self, name: str, relu: bool, module: nn.Module, args: Any, output: Any) -> Any:
        ours, theirs = tensors_in(output)[0], self._expected.pop(name, None)
        if theirs is not None and theirs.shape == ours.shape and ours.numel():
            self._similarities[name].update(_cosine_by_image(ours, theirs))
        return output.relu_() if relu else output


def _cosine_by_image(a: Tensor, b: Tensor) -> Tensor:
    a, b = (torch.atleast_2d(x).movedim(1, -1).flatten(1) for x in (a, b))  # no copy, if channels-last
    norms = a.norm(dim=1) * b.norm(dim=1)
    return torch.where(norms > 0, (a * b).sum(1) / norms, (a == b).all(1).float()).clamp(-1, 1)


def predicted_classes(logits: Tensor) -> Tensor:
    """Axis 1 holds the classes; a single logit stands for two."""
    logits = logits[:, None] if logits.ndim == 1 else logits
    return (logits[:, 0] > 0).long() if logits.shape[1] == 1 else logits.argmax(1)


def as_classes(labels: Tensor, logits: Tensor) -> Tensor:
    predictions = predicted_classes(logits)
    if labels.numel() == predictions.numel():
        return labels.reshape(predictions.shape)
    if labels.shape == logits.shape:  # one-hot or soft labels
        return labels.argmax(1)
    raise TabConvError(
        f"Labels of shape {list(labels.shape)} do not suit outputs of shape {list(logits.shape)}. "
        "Pass one class for each prediction, or inputs alone to measure agreement."
    )


def _value(mean: MeanMetric) -> float | None:
    return float(mean.compute()) if mean.update_called else None
