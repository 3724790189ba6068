"""How much of the original's score a table model keeps, and how sure of that the images let us be."""

import hashlib
import logging
from collections.abc import Iterable, Iterator
from math import isfinite
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.calibration.spool import Spool
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.feeding import batches_for
from tabconv_pl.outputs import Embeddings, Predicting
from tabconv_pl.outputs.answers import Answers
from tabconv_pl.report.comparison import NEIGHBOURS_AMONG
from tabconv_pl.report.metric import Measurement, Metric
from tabconv_pl.report.ratio import PairedRatio
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch, Data, raw_batches, run, tensors_in
from tabconv_pl.support.progress import track

log = logging.getLogger(__name__)

CONFIDENCE_Z = 1.645  # one-sided 95%
NO_CLASSES = (
    "A budget is a share of the accuracy, but this network's outputs are no classes: they are read as {}. Give the "
    "search a metric and max_loss, or set `outputs`."
)


class Score(NamedTuple):
    ratio: float  # of the original's score
    lower_bound: float


class Validation:
    """The validation images, read once. `measure` names what `score` gives the ratio of."""

    measure: str
    unit: float = 1  # the loss that a ratio of 0 stands for

    def __init__(self, calibration: Calibration) -> None:
        self.calibration, self.original = calibration, calibration.probed.original
        self.images, self.digest, self._labelled = 0, "", True

    def score(self, tables: nn.Module) -> Score:
        raise NotImplementedError

    def _read(self, data: Data) -> Iterator[Batch]:
        shared, content = 0, hashlib.sha1()
        for batch in track(batches_for(self.original, data), "Reading validation batches"):
            self.images += batch.size
            self._labelled &= batch.labels is not None
            shared += self.calibration.images.has_seen(batch)
            for tensor in (tensors_in(batch.inputs)[0], batch.labels):
                content.update(b"" if tensor is None else tensor.cpu().numpy().tobytes())
            yield batch
        self.digest = content.hexdigest()
        if shared > self.images / 20:  # data sets have a few duplicates of their own
            raise TabConvError(
                f"{shared:,} of the {self.images:,} validation images are also calibration images, so they would "
                "flatter the tables. Pass separate images."
            )

    def _output(self, network: nn.Module, inputs: Any) -> Tensor:
        return self.calibration.outputs.first_in(run(network, inputs))


def validation_by(calibration: Calibration, data: Data, cache: bool) -> Validation:
    """Whatever the outputs' meaning counts as right."""
    if isinstance(meaning := calibration.outputs.first, Predicting):
        return ByPredictions(calibration, meaning, data, cache)
    if isinstance(meaning, Embeddings):
        return ByNeighbours(calibration, data, cache)
    raise TabConvError(NO_CLASSES.format(calibration.outputs))


class ByPredictions(Validation):
    """Accuracy, or without labels the agreement with the original."""

    def __init__(self, calibration: Calibration, meaning: Predicting, data: Data, cache: bool) -> None:
        super().__init__(calibration)
        self.meaning, self._batches, answers = meaning, Spool(cache), Answers()
        for batch in ranks.own(self._read(data)):
            theirs = meaning.predictions(output := self._output(self.original, batch.inputs))
            self._batches.append((batch.inputs, answers.of(meaning, batch.labels, output), theirs))
        self._uses_labels = not answers.problem()
        self.measure = "accuracy" if self._labelled and self._uses_labels else "agreement"
        if not sum(ranks.gathered([int(hits.sum()) for *_, hits in self._with_hits(self._batches)])):
            raise TabConvError("The original gets no validation image right. Check the labels, or leave them out.")

    def score(self, tables: nn.Module) -> Score:
        return _score(
            (self.meaning.predictions(self._output(tables, inputs)) == right, their_hits)
            for inputs, right, their_hits in self._with_hits(track(self._batches, "Validating"))
        )

    def _with_hits(self, batches: Iterable[Any]) -> Iterator[tuple[Any, Tensor, Tensor]]:
        """The inputs, the right answers, and where the original gives them."""
        for inputs, labels, theirs in batches:
            right = labels if labels is not None and self._uses_labels else theirs
            yield inputs, right, theirs == right


class ByNeighbours(Validation):
    measure = "share of the nearest neighbours"

    def __init__(self, calibration: Calibration, data: Data, cache: bool) -> None:
        super().__init__(calibration)
        self._inputs = Spool(cache, (x.inputs for x in self._read(data) if self.images - x.size < NEIGHBOURS_AMONG))
        self.images = len(theirs := self._neighbours(self.original))
        self._theirs = theirs

    def score(self, tables: nn.Module) -> Score:
        kept = self._neighbours(tables) == self._theirs
        return _score(ranks.own([(kept, torch.ones_like(kept))]))

    def _neighbours(self, network: nn.Module) -> Tensor:
        return Embeddings.neighbours(torch.cat([self._output(network, inputs) for inputs in self._inputs]))


class ByMetric(Validation):
    """A metric is one number for all images, so there is no margin."""

    def __init__(self, calibration: Calibration, metric: Metric, data: Data, cache: bool) -> None:
        super().__init__(calibration)
        self.metric, self._batches = metric, Spool(cache, raw_batches(data))
        for _ in self._read(iter(self._batches)):
            pass
        self.value = self._value(self.original)
        if not isfinite(self.value):
            raise TabConvError(f"{self.measure} is {self.value} for the original. Check the metric and the targets.")
        self.unit, self._higher_is_better = abs(self.value) or 1, getattr(metric, "higher_is_better", None)
        self.digest += f"{self.measure} {self.value:.6g}"
        if self._higher_is_better is None:
            log.info("%s has no attribute higher_is_better, so a change either way counts as a loss.", self.measure)

    def score(self, tables: nn.Module) -> Score:
        fall = (self.value - self._value(tables)) / self.unit
        loss = abs(fall) if self._higher_is_better is None else fall if self._higher_is_better else -fall
        ratio = ranks.agreed(1 - loss if isfinite(loss) else 0)
        return Score(ratio, ratio)

    def _value(self, network: nn.Module) -> float:
        measurement = Measurement(self.metric, network)
        for raw in track(self._batches, "Validating"):
            measurement.update(raw)
        value, self.measure = measurement.value(), measurement.name
        return value


def _score(hits: Iterable[tuple[Tensor, Tensor]]) -> Score:
    """From our hits and the original's."""
    kept = PairedRatio()
    for ours, theirs in hits:
        kept.update(ours, theirs)
    ratio, error = kept.value_and_error()
    return Score(ratio, ratio - CONFIDENCE_Z * error)
