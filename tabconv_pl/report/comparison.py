"""Run a table model and its original side by side."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from math import isfinite, sqrt
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.outputs import (
    IGNORED,
    as_classes,
    class_scores,
    divergence,
    logits_in,
    predicted_classes,
    similarities,
)
from tabconv_pl.report.results import Disagreement
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch, pictures_of, run, tensors_in

log = logging.getLogger(__name__)

DISAGREEMENTS_KEPT = 8
FEWEST_TO_TELL_CHANCE = 100  # images


class Comparison:
    """Accuracy, agreement, KL and each layer's S_C. Each network runs on its own activations from the input on."""

    def __init__(self, original: nn.Module, tables: nn.Module, layers: list[str], folds: dict[str, str]) -> None:
        """`folds` names the batch norms that `original` still has and `tables` has folded."""
        self.original, self.tables, self.folds = original, tables, folds
        self.disagreements: list[Disagreement] = []
        self._accuracies = {name: _Mean() for name in ("baseline_accuracy", "accuracy", "agreement", "kl")}
        self._similarities = {name: _Mean() for name in layers}
        self._output_similarity, self._classifies = _Mean(), True
        self._chance = _Mean()
        self._expected: dict[str, Tensor] = {}

    def update(self, batch: Batch) -> None:
        with self._watching():
            expected, actual = (run(network, batch.inputs) for network in (self.original, self.tables))
        self._expected.clear()
        self._output_similarity.update(similarities(actual, expected, batch.size))
        theirs, ours = (logits_in(output, batch) for output in (expected, actual))
        if theirs is None or ours is None or ours.shape != theirs.shape:
            self._classifies = False
        else:
            self._compare_classes(batch, theirs, ours)

    def accuracies(self) -> dict[str, Any]:
        """Without class scores there is only the outputs' similarity."""
        classifies = all(ranks.gathered([self._classifies]))
        figures = {name: mean.value() if classifies else None for name, mean in self._accuracies.items()}
        baseline, chance = figures["baseline_accuracy"], self._chance.value()
        if baseline is not None and chance and _is_like_guessing(baseline, chance, self._chance.count):
            log.warning(
                "The original network gets only %.1f%% right, as guessing would. Check that it is trained, that the "
                "labels are numbered as its outputs, and how the images are normalised.",
                100 * baseline,
            )
        return figures | {"output_similarity": self._output_similarity.value()}

    def similarities(self) -> dict[str, float | None]:
        return {name: mean.value() for name, mean in self._similarities.items()}

    def _compare_classes(self, batch: Batch, their_logits: Tensor, our_logits: Tensor) -> None:
        theirs, ours = predicted_classes(their_logits), predicted_classes(our_logits)
        labels = None if batch.labels is None else as_classes(batch.labels, their_logits)
        self._accuracies["agreement"].update(ours == theirs)
        self._accuracies["kl"].update(divergence(our_logits.float(), their_logits.float()))
        if labels is not None:
            self._accuracies["baseline_accuracy"].update((theirs == labels)[labels != IGNORED])
            self._accuracies["accuracy"].update((ours == labels)[labels != IGNORED])
            self._chance.update(torch.full((len(labels),), 1 / class_scores(their_logits).shape[1]))
        if isinstance(images := pictures_of(batch.inputs), Tensor):
            self._keep_disagreements(images, theirs, ours, labels)

    def _keep_disagreements(self, images: Tensor, theirs: Tensor, ours: Tensor, labels: Tensor | None) -> None:
        if images.ndim == 4 and images.shape[1] in (1, 3) and ours.shape == (len(images),):
            for index in (ours != theirs).nonzero()[: DISAGREEMENTS_KEPT - len(self.disagreements), 0]:
                label = None if labels is None else int(labels[index])
                image = images[index].cpu().clone()
                self.disagreements.append(Disagreement(image, int(theirs[index]), int(ours[index]), label))

    @contextmanager
    def _watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name in self._similarities:
                theirs, ours = self.original.get_submodule(self.folds.get(name, name)), self.tables.get_submodule(name)
                # A fused ReLU is left to the hook, so that every layer is compared before its activation.
                relu = isinstance(ours, ConvertedLayer) and ours.relu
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


class _Mean:
    """Over all ranks."""

    total, count = 0.0, 0

    def update(self, values: Tensor) -> None:
        self.total, self.count = self.total + float(values.cpu().sum(dtype=torch.float64)), self.count + values.numel()

    def value(self) -> float | None:
        total, count = map(sum, zip(*ranks.gathered([(self.total, self.count)]), strict=True))
        return total / count if count and isfinite(total) else None


def _is_like_guessing(accuracy: float, chance: float, count: int) -> bool:
    """Within three standard errors of chance, or below it."""
    return count >= FEWEST_TO_TELL_CHANCE and accuracy <= chance + 3 * standard_error(chance, count)


def _cosine_by_image(a: Tensor, b: Tensor) -> Tensor:
    a, b = (torch.atleast_2d(x).movedim(1, -1).flatten(1) for x in (a, b))  # no copy, if channels-last
    norms = a.norm(dim=1) * b.norm(dim=1)
    return torch.where(norms > 0, (a * b).sum(1) / norms, (a == b).all(1).float()).clamp(-1, 1)


def standard_error(share: float, count: int) -> float:
    """Of a share of so many independent answers."""
    return sqrt(share * (1 - share) / count)
