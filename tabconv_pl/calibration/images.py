"""The calibration images, read once and shared among the ranks."""

import hashlib
import logging
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any, NamedTuple

from tabconv_pl import ranks
from tabconv_pl.batches import Batch, pictures_of
from tabconv_pl.calibration.spool import Spool

log = logging.getLogger(__name__)

MEASURING_BATCHES = 8
MATCHING_SHARE = 1 / 3  # of the batches; both networks see the same ones, so few are needed
REUSED_SCORING_IMAGES = 256  # of the calibration images, where masking has no others


class Share(NamedTuple):
    """A batch's place among those of all ranks, and its part of their images."""

    number: int
    fraction: float


class CalibrationImages:
    """The spools hold this rank's batches. `sizes` and `seen`, the digests, are of all ranks' images to fit on."""

    def __init__(self, fitting: Spool, set_aside: Spool, sizes: list[int], seen: set[bytes]) -> None:
        self.fitting, self._set_aside, self._seen = fitting, set_aside, seen
        self.shares = list(ranks.own(Share(number, size / sum(sizes)) for number, size in enumerate(sizes)))
        self._matching_count = max(MEASURING_BATCHES, MATCHING_SHARE * len(sizes))
        self._scoring_count = 1 + sum(total < REUSED_SCORING_IMAGES for total in accumulate(sizes))

    def first_batches(self) -> Iterator[tuple[int, Any]]:
        """This rank's part of the few batches that measurements use, with their numbers."""
        numbers = (share.number for share in self.shares if share.number < MEASURING_BATCHES)
        return ((number, self.fitting[index]) for index, number in enumerate(numbers))

    def for_matching(self, spool: Spool) -> Iterator[Any]:
        """The batches of a spool on which outputs are matched to the original's."""
        return (spool[index] for index, share in enumerate(self.shares) if share.number < self._matching_count)

    def scoring_batches(self) -> Iterable[Any]:
        """This rank's part of the images that masking scores the layers on."""
        if sum(ranks.gathered([len(self._set_aside)])):
            return self._set_aside
        log.info("Masking scores the layers on calibration images.")
        return [self.fitting[index] for index, share in enumerate(self.shares) if share.number < self._scoring_count]

    def has_seen(self, batch: Batch) -> int:
        """How many of these images are calibration images."""
        return sum(digest in self._seen for digest in digests(batch))

    @property
    def digest(self) -> str:
        return hashlib.sha1(b"".join(sorted(self._seen))).hexdigest()


def digests(batch: Batch) -> list[bytes]:
    return [hashlib.sha1(image.cpu().numpy().tobytes()).digest() for image in pictures_of(batch.inputs)]
