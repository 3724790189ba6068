"""Decide what an output means, from its values on a few pictures and from their labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from tabconv_pl.errors import TabConvError
from tabconv_pl.outputs import meanings
from tabconv_pl.outputs.classes import LabelError, are_classes, as_classes
from tabconv_pl.outputs.meanings import Embeddings, Logits, Meaning, Probabilities, Scores, Values
from tabconv_pl.support.batches import Pictures

FEWEST_FEATURES = 32
STANDS_OUT = 0.08  # the mean top probability of a classifier is more than that
OTHER_SCALE = 20  # times the median column's deviation
LARGEST_LOGIT = 15  # of a single output that never changes its sign
MOSTLY_RIGHT = 0.3


@dataclass(frozen=True)
class Evidence:
    samples: list[Tensor]  # the output for each batch
    extremes: list[Tensor]  # for inputs far out of range, which only a sigmoid or a softmax holds between 0 and 1
    labels: Tensor | None  # of the first batch
    inputs: Tensor | Pictures  # of the first batch
    ends_in_norm: bool  # a batch norm follows the last layer, as it does no classifier's

    def meaning(self, name: str | None) -> Meaning:
        """With no name, the likeliest."""
        name, why = (name, "as set") if name else self._by_labels() or self._by_values()
        if name in (Values.name, Embeddings.name):
            return self._values(name, why)
        if name == Probabilities.name and not self._within_one(self.samples).all():
            raise TabConvError(
                f"outputs=probabilities, but this output runs from {self.rows.min():.3g} to {self.rows.max():.3g}. "
                "Use logits if the network has no softmax."
            )
        kind: Any = {kind.name: kind for kind in (Logits, Probabilities, Scores)}[name]
        more = {"squashed": bool(self.bounded.all())} if kind is Scores else {}
        return kind(evidence=why, limit=kind.limit_for(self.first.shape[1], self.is_map), is_map=self.is_map, **more)

    def _by_labels(self) -> tuple[str, str] | None:
        x, labels = self.first, self.labels
        if labels is None:
            return None
        if labels.ndim < 3 and x.ndim > 3 and self.is_map:
            return Values.name, "a map, where the labels are of whole pictures"
        if not are_classes(labels, x):
            are_tags = labels.shape == x.shape and bool(((labels == 0) | (labels == 1)).all())
            return (Scores.name, "the labels are tags") if are_tags else (Values.name, "the labels are no classes")
        try:
            as_classes(labels, x)
        except LabelError:  # whole numbers, but of another shape or numbering
            return None
        if x.shape[1] == 1:
            return Scores.name, "one output, and classes as labels"
        if self._by_values()[0] == Embeddings.name and labels.numel() == len(x):
            are_right = (x.argmax(1).flatten() == labels.flatten()).float().mean() > MOSTLY_RIGHT
            if not are_right and (self._has_unit_length or 2 * labels.max() < x.shape[1]):
                return None
        return (Probabilities.name, "they add up to 1") if self._adds_up else (Logits.name, "the labels are classes")

    def _by_values(self) -> tuple[str, str]:
        rows, columns = self.rows, self.rows.shape[1]
        if self._adds_up:
            return Probabilities.name, "they add up to 1"
        if self.is_picture:
            return Values.name, "a picture like the input"
        if self.bounded.all():
            return Scores.name, "each is held between 0 and 1"
        if not self.is_map and self._has_unit_length:
            return Embeddings.name, "each has a length of 1"
        if self.ends_in_norm:
            features = not self.is_map and columns >= FEWEST_FEATURES
            return Embeddings.name if features else Values.name, "a batch norm follows the last layer"
        if self.is_mixed:
            return Values.name, "its columns are of different scales"
        if columns == 1:
            if rows.min() < 0 < rows.max() or (not self.is_map and rows.abs().max() < LARGEST_LOGIT):
                return Scores.name, "one output around 0"
            return Values.name, "one output that keeps its sign"
        if columns >= FEWEST_FEATURES and rows.softmax(1).amax(1).mean() < STANDS_OUT:
            return Values.name if self.is_map else Embeddings.name, "no column stands out as a class would"
        return Logits.name, "nothing speaks against it"

    def _values(self, name: str, why: str) -> Values:
        rows = self.rows
        variances, powers = rows.var(0, correction=0), rows.square().mean(0)
        variances = variances.where(variances > 1e-10 * powers, powers)  # one picture, or a constant
        if name == Embeddings.name or self.is_picture:
            variances = variances.mean().expand_as(variances)
        # A rare class, or a feature that seldom fires, may be all but silent in so few pictures.
        floors = torch.where((rows == 0).float().mean(0) > 0.5, variances[variances > 0].median().nan_to_num(1), 0)
        variances = variances.maximum(floors.where(~self.bounded, variances[self.bounded].mean()))
        facts: Any = {"evidence": why, "axis": self.axis, "means": rows.mean(0), "deviations": variances.sqrt()}
        facts["is_map"] = self.is_map
        if name == Embeddings.name:
            return Embeddings(**facts, limit=meanings.EMBEDDING_ERROR)
        if self.is_picture:
            return Values(**facts, limit=self._picture_limit())
        slack = meanings.VALUE_SLACK if self.is_map else 1
        return Values(**facts, limit=meanings.VALUE_ERROR, int8_slack=slack, is_mixed=self.is_mixed)

    def _picture_limit(self) -> float:
        """A network that changes its input little is usually near the truth, so it bears little error."""
        count = len(self.inputs) if isinstance(self.inputs, Tensor) and len(self.inputs) == len(self.first) else 1
        x, y = torch.stack(list(self.inputs[:count])).float().cpu(), self.first[:count].float().cpu()
        least, most = meanings.PICTURE_ERROR
        if x.shape != y.shape:
            x = interpolate(x, y.shape[2:], mode=("linear", "bicubic", "trilinear")[x.ndim - 3])
        variance, rest = (max(float(z.var()), 1e-30) for z in (y, x - y))
        is_residual = y.mean() ** 2 < variance / 25 and variance < rest < x.var()  # such as the noise to subtract
        change, picture = (variance, rest) if is_residual else (rest, variance)
        return min(max(meanings.OF_THE_CHANGE * change, least * picture), most * picture) / variance

    @cached_property
    def first(self) -> Tensor:
        return self.samples[0][:, None] if self.samples[0].ndim == 1 else self.samples[0]

    @cached_property
    def axis(self) -> int:
        """Of the columns. A detector's [N, boxes, columns] has them last."""
        x = self.first
        return 2 if x.ndim == 3 and 1 < x.shape[2] < x.shape[1] and self.inputs[0].ndim > 2 else 1

    @cached_property
    def rows(self) -> Tensor:
        return self._as_rows(self.samples).nan_to_num(0, 0, 0)

    @cached_property
    def bounded(self) -> Tensor:
        """For each column. One that is mostly zero has been through a ReLU."""
        return self._within_one(self.samples + self.extremes) & ((self.rows == 0).float().mean(0) < 0.5)

    @property
    def is_map(self) -> bool:
        return self.first[0, 0].numel() > 1

    @property
    def is_picture(self) -> bool:
        x, colours = self.first, len(torch.atleast_1d(self.inputs[0]))
        return self.is_map and x.ndim == self.inputs[0].ndim + 1 <= 5 and x.shape[1] == colours <= 4

    @property
    def is_mixed(self) -> bool:
        deviations = self.rows.std(0, correction=0)
        some_bounded = self.bounded.any() and not self.bounded.all() and deviations[self.bounded].any()
        return bool(some_bounded or deviations.max() > OTHER_SCALE * deviations.median() > 0)

    @property
    def _adds_up(self) -> bool:
        return self.first.shape[1] > 1 and bool(self.first.min() >= 0 and (self.first.sum(1) - 1).abs().max() < 1e-3)

    @property
    def _has_unit_length(self) -> bool:
        return self.rows.shape[1] > 1 and bool((self.rows.norm(dim=1) - 1).abs().max() < 1e-3)

    def _within_one(self, outputs: list[Tensor]) -> Tensor:
        rows = self._as_rows(outputs)
        return ~((rows < 0) | (rows > 1)).any(0)

    def _as_rows(self, outputs: list[Tensor]) -> Tensor:
        columns = self.first.shape[self.axis]
        moved = (x.reshape(len(x), 1) if x.ndim == 1 else x.movedim(self.axis, -1) for x in outputs)
        return torch.cat([x.flatten(0, -2).float().cpu() for x in moved if x.shape[-1] == columns])
