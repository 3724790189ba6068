"""How much of the original's accuracy a table model keeps, and how sure of that the images let us be."""

import hashlib
from math import sqrt
from typing import NamedTuple

import torch
from torch import nn

from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.calibration.spool import Spool
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import device_of
from tabconv_pl.network.outputs import as_classes, logits_in, predicted_classes
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Data, batches, first_tensor, run, tensors_in
from tabconv_pl.support.progress import track

CONFIDENCE_Z = 1.645  # one-sided 95%
NO_CLASSES = (
    "A budget is a share of the accuracy, but this network's outputs or labels are no classes. Convert it with "
    "tabularize, within max_r_f or max_r_s if need be; evaluate then gives the outputs' similarity."
)


class Score(NamedTuple):
    ratio: float  # of the original's accuracy; without labels, the agreement with it
    lower_bound: float


class Validation:
    """The validation images, read once, with what the original gets right."""

    def __init__(self, calibration: Calibration, data: Data, cache: bool) -> None:
        original, self._batches, self.labelled = calibration.probed.original, Spool(cache), True
        self.images = shared = 0
        content = hashlib.sha1()
        for number, batch in enumerate(track(batches(data, device_of(original)), "Reading validation batches")):
            self.images += batch.size
            self.labelled &= batch.labels is not None
            shared += calibration.images.has_seen(batch)
            for tensor in (tensors_in(batch.inputs)[0], batch.labels):
                content.update(b"" if tensor is None else tensor.cpu().numpy().tobytes())
            if ranks.owns(number):
                if (logits := logits_in(run(original, batch.inputs), batch)) is None:
                    raise TabConvError(NO_CLASSES)
                right = predicted_classes(logits) if batch.labels is None else as_classes(batch.labels, logits)
                self._batches.append((batch.inputs, right, predicted_classes(logits) == right))
        self.digest = content.hexdigest()
        if shared > self.images / 20:  # data sets have a few duplicates of their own
            raise TabConvError(
                f"{shared:,} of the {self.images:,} validation images are also calibration images, so they would "
                "flatter the tables. Pass separate images."
            )
        if not sum(ranks.gathered([int(hits.sum()) for *_, hits in self._batches])):
            raise TabConvError("The original gets no validation image right. Check the labels, or leave them out.")

    def score(self, tables: nn.Module) -> Score:
        """Both networks see the same images, so only those on which they differ add to the margin."""
        sums = []
        for inputs, right, their_hits in track(self._batches, "Validating"):
            our_hits = predicted_classes(first_tensor(run(tables, inputs))) == right
            ours, theirs = (hits.reshape(len(hits), -1).cpu().double().mean(1) for hits in (our_hits, their_hits))
            sums.append(torch.stack([ours, theirs, ours * ours, ours * theirs, theirs * theirs]).sum(1))
        return _score(*torch.stack(ranks.gathered(sums)).sum(0).tolist())


def _score(ours: float, theirs: float, ours_squared: float, product: float, theirs_squared: float) -> Score:
    """A ratio of sums and its standard error. One more image is taken to differ, lest no difference give no margin."""
    ratio = ours / theirs
    scatter = ours_squared - 2 * ratio * product + ratio**2 * theirs_squared
    return Score(ratio, ratio - CONFIDENCE_Z * sqrt(max(scatter, 0) + 1) / theirs)
