"""Run a table model and its original side by side."""

import logging
from math import isfinite, sqrt
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.network.fold import without_fused_relus
from tabconv_pl.network.modules import hooked
from tabconv_pl.network.randomness import RandomState
from tabconv_pl.outputs import Embeddings, Outputs, Predicting, Scores
from tabconv_pl.outputs.answers import Answers
from tabconv_pl.outputs.classes import IGNORED
from tabconv_pl.report.ratio import PairedRatio
from tabconv_pl.report.results import Disagreement, OutputPictures
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch, pictures_of, run, tensors_in

log = logging.getLogger(__name__)

DISAGREEMENTS_KEPT, PICTURES_KEPT = 8, 3
NEIGHBOURS_AMONG = 4096  # images
FEWEST_TO_TELL_CHANCE = 100  # images
TWO_SIDED_Z = 1.96  # 95%


class Comparison:
    """The outputs' figures and each layer's S_C. Each network runs on its own activations from the input on."""

    def __init__(
        self, original: nn.Module, tables: nn.Module, layers: list[str], folds: dict[str, str], outputs: Outputs
    ) -> None:
        """`folds` names the batch norms that `original` still has and `tables` has folded."""
        self.original, self.tables, self.folds, self.outputs = original, tables, folds, outputs
        self.disagreements: list[Disagreement] = []
        self.pictures: list[OutputPictures] = []
        figures = ("baseline_accuracy", "accuracy", "agreement", "kl", "relative_error", "output_similarity")
        self._figures, self._chance = {name: Mean() for name in figures}, Mean()
        self._similarities = {name: Mean() for name in layers}
        self._embeddings: list[Tensor] = []
        self._answers, self._kept = Answers(), PairedRatio()

    def update(self, batch: Batch) -> None:
        (expected, actual), meaning = self._outputs(batch.inputs), self.outputs.first
        self._figures["output_similarity"].update(self.outputs.similarities(actual, expected, batch.size))
        if meaning is None:
            return
        theirs, ours = (self.outputs.first_in(output).float() for output in (expected, actual))
        if ours.shape != theirs.shape:
            return
        if isinstance(meaning, Predicting):
            return self._compare_predictions(meaning, batch, theirs, ours)
        self._figures["relative_error"].update(meaning.divergence(ours, theirs))
        if isinstance(meaning, Embeddings):
            room = NEIGHBOURS_AMONG // ranks.count() - sum(map(len, self._embeddings))
            self._embeddings.append(torch.stack([theirs[:room], ours[:room]], 1).cpu())
        elif ours.ndim == 4 and ours.shape[1] in (1, 3):
            pairs = zip(theirs[: PICTURES_KEPT - len(self.pictures)], ours, strict=False)
            self.pictures += [OutputPictures(a.cpu().clone(), b.cpu().clone()) for a, b in pairs]

    def accuracies(self) -> dict[str, Any]:
        """Those figures of a `Report` that the outputs' meaning allows; the others are None."""
        figures: dict[str, Any] = {name: mean.value() for name, mean in self._figures.items()}
        if problem := self._answers.problem():
            figures |= {"baseline_accuracy": None, "accuracy": None, "unused_labels": problem}
            self.disagreements = [case._replace(label=None) for case in self.disagreements]
        if sum(map(len, parts := ranks.gathered(self._embeddings))) > 2:
            theirs, ours = map(Embeddings.neighbours, torch.cat(parts).unbind(1))
            figures["agreement"] = float((ours == theirs).double().mean())
        baseline, chance = figures["baseline_accuracy"], self._chance.value()
        if baseline:
            figures["r_a_margin"] = TWO_SIDED_Z * self._kept.value_and_error()[1]
        if baseline is not None and chance and _is_like_guessing(baseline, chance, self._chance.count):
            log.warning(
                "The original network gets only %.1f%% right, as guessing would. Check that it is trained, that the "
                "labels are numbered as its outputs, and how the images are normalised.",
                100 * baseline,
            )
        return figures

    def similarities(self) -> dict[str, float | None]:
        return {name: mean.value() for name, mean in self._similarities.items()}

    def _compare_predictions(self, meaning: Predicting, batch: Batch, expected: Tensor, actual: Tensor) -> None:
        theirs, ours = meaning.predictions(expected), meaning.predictions(actual)
        labels = self._answers.of(meaning, batch.labels, expected)
        self._figures["agreement"].update(ours == theirs)
        self._figures["kl"].update(meaning.divergence(actual, expected))
        if labels is not None:
            self._figures["baseline_accuracy"].update((theirs == labels)[labels != IGNORED])
            self._figures["accuracy"].update((ours == labels)[labels != IGNORED])
            self._kept.update(ours == labels, theirs == labels)
            classes = 2 if isinstance(meaning, Scores) else meaning.logits(expected).shape[1]
            self._chance.update(torch.full((len(labels),), 1 / classes))
        if isinstance(images := pictures_of(batch.inputs), Tensor) and ours.numel() == len(images):
            self._keep_disagreements(images, theirs.flatten(), ours.flatten(), labels)

    def _keep_disagreements(self, images: Tensor, theirs: Tensor, ours: Tensor, labels: Tensor | None) -> None:
        if images.ndim == 4 and images.shape[1] in (1, 3):
            for index in (ours != theirs).nonzero()[: DISAGREEMENTS_KEPT - len(self.disagreements), 0]:
                label = None if labels is None else int(labels[index])
                image = images[index].cpu().clone()
                self.disagreements.append(Disagreement(image, int(theirs[index]), int(ours[index]), label))

    def _outputs(self, inputs: Any) -> tuple[Any, Any]:
        """The original's and the table model's. On the way each layer's two are compared, before any ReLU."""
        ends, seen = {self.folds.get(name, name): name for name in self._similarities}, {}

        def remember(end: str, output: Any) -> None:
            seen[ends[end]] = tensors_in(output)[0].clone()  # an in-place ReLU is about to overwrite it

        def compare(name: str, output: Any) -> Any:
            ours, theirs = tensors_in(output)[0], seen.pop(name, None)
            if theirs is not None and theirs.shape == ours.shape and ours.numel():
                self._similarities[name].update(_cosine_by_image(ours, theirs))
            return output.relu_() if name in fused else output

        state = RandomState()
        with hooked(self.original, ends, after=remember):
            expected = run(self.original, inputs)
        with (
            without_fused_relus(self.tables) as fused,
            hooked(self.tables, self._similarities, after=compare),
            state.again(),
        ):
            return expected, run(self.tables, inputs)


class Mean:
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
