"""A network with the images that its tables are fitted on. Any number of conversions can share it."""

import hashlib
import logging
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate, chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tabconv_pl import ranks
from tabconv_pl.batches import Batch, Data, batches, pictures_of, pixels_of
from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert import outliers
from tabconv_pl.convert.matching import Moments, output_moments
from tabconv_pl.convert.plan import make_plan
from tabconv_pl.convert.sensitivity import sensitivities
from tabconv_pl.convert.spool import Spool
from tabconv_pl.convert.survey import Survey, survey_of
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import device_of, plain_tensors
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.progress import track

log = logging.getLogger(__name__)

ENOUGH_PIXELS, FEWEST_IMAGES, MOST_IMAGES = 8192 * 32 * 32, 400, 8192
EXAMPLE_IMAGES = 8  # enough to check a fold or a fusion numerically
MEASURING_BATCHES = 8
MATCHING_SHARE = 1 / 3  # of the batches; both networks see the same ones, so few are needed
REUSED_SCORING_IMAGES = 256  # of the calibration images, where masking has no others


class Share(NamedTuple):
    """A batch's place among those of all ranks, and its part of their images."""

    number: int
    fraction: float


@plain_tensors()
def check_convertible(model: nn.Module, data: Data, *configs: TabConvConfig) -> Survey:
    """Raise now what a conversion would raise before its first fit."""
    survey = survey_of(model, next(batches(data, device_of(unwrapped(model)), EXAMPLE_IMAGES)).inputs)
    for config in configs:
        make_plan(survey, config)
    return survey


class Calibration:
    """Give it the config with the largest M: only with masking does it set images aside for scoring."""

    @plain_tensors()
    def __init__(self, model: nn.Module, data: Data, config: TabConvConfig) -> None:
        set_aside = config.scoring_images * (config.m > 0)
        stream = batches(data, device_of(unwrapped(model)), (config.calibration_images or MOST_IMAGES) + set_aside)
        first = next(stream)
        self.survey: Survey = survey_of(model, first.part(0, EXAMPLE_IMAGES).inputs)
        make_plan(self.survey, config)  # fails before the images are read
        self.seed = config.seed
        self._seen: set[bytes] = set()
        self.images, self._set_aside = Spool(config.cache), Spool(config.cache)
        sizes = self._read(chain([first], stream), config.calibration_images or _enough_images(first), set_aside)
        if len(sizes) < ranks.count():
            raise TabConvError(
                f"{ranks.count()} processes cannot share {len(sizes)} calibration batches. "
                "Use more images, a smaller batch size or fewer devices."
            )
        self.shares = list(ranks.own(Share(number, size / sum(sizes)) for number, size in enumerate(sizes)))
        self._matching_count = max(MEASURING_BATCHES, MATCHING_SHARE * len(sizes))
        self._scoring_count = 1 + sum(total < REUSED_SCORING_IMAGES for total in accumulate(sizes))

    def first_batches(self) -> Iterator[tuple[int, Any]]:
        """This rank's part of the few batches that measurements use, with their numbers."""
        numbers = (share.number for share in self.shares if share.number < MEASURING_BATCHES)
        return ((number, self.images[index]) for index, number in enumerate(numbers))

    def for_matching(self, spool: Spool) -> Iterator[Any]:
        """The batches of a spool on which outputs are matched to the original's."""
        return (spool[index] for index, share in enumerate(self.shares) if share.number < self._matching_count)

    def scoring_batches(self) -> Iterable[Any]:
        """This rank's part of the images that masking scores the layers on."""
        if sum(ranks.gathered([len(self._set_aside)])):
            return self._set_aside
        log.info("Masking scores the layers on calibration images.")
        return [self.images[index] for index, share in enumerate(self.shares) if share.number < self._scoring_count]

    def has_seen(self, batch: Batch) -> int:
        """How many of these images are calibration images."""
        return sum(digest in self._seen for digest in _digests(batch))

    @property
    def digest(self) -> str:
        return hashlib.sha1(b"".join(sorted(self._seen))).hexdigest()

    @cached_property
    def output_moments(self) -> dict[str, Moments]:
        return output_moments(self.survey.original, self.survey.convertible, self.for_matching(self.images))

    @cached_property
    def sensitivities(self) -> dict[str, Tensor]:
        layers = self.survey.convertible
        measured = sensitivities(self.survey.original, layers, self.first_batches(), self.seed)
        if missing := [name for name in layers if name not in measured]:
            log.info(
                "No gradient of the first output reaches %d layers (%s first), so their weights alone rank their "
                "channels.", len(missing), missing[0],
            )  # fmt: skip
        return measured

    def _read(self, stream: Iterator[Batch], wanted: int, set_aside: int) -> list[int]:
        """Keep this rank's batches. Returns the sizes of all ranks' calibration batches."""
        sizes: list[int] = []
        magnitudes: list[float] = []
        for number, batch in enumerate(track(_first_images(stream, wanted + set_aside), "Reading batches")):
            missing = wanted - sum(sizes)
            fitted, scored = batch.part(0, missing), batch.part(missing, None)
            if fitted.size:
                sizes.append(fitted.size)
                magnitudes += outliers.magnitudes(fitted.inputs).tolist()
            self._seen.update(_digests(fitted))
            for spool, part in ((self.images, fitted), (self._set_aside, scored)):
                if part.size and ranks.owns(number):
                    spool.append(part.inputs)
        if len(self._seen) == 1:
            log.warning("All calibration images are the same. Tables are learnt from them: pass hundreds of real ones.")
        self._tame(torch.tensor(magnitudes, dtype=torch.float64), sizes)
        return sizes

    def _tame(self, magnitudes: Tensor, sizes: list[int]) -> None:
        factors = outliers.taming_factors(magnitudes)
        if outliers.has_two_scales(magnitudes * factors):
            log.warning(
                "The calibration images come on two scales, far apart (compare numbers %d and %d), and tables can suit "
                "only the larger. Check how they are loaded and normalised.",
                int(magnitudes.argmax()),
                int(magnitudes.argmin()),
            )
        if numbers := (factors != 1).nonzero()[:, 0].tolist():
            log.warning(
                "%d of the calibration images, first number %d, have values far larger than all others, and were "
                "scaled down. Check how they are loaded and normalised.", len(numbers), numbers[0],
            )  # fmt: skip
            self.images = Spool(
                self.images.in_memory, map(outliers.scaled, self.images, ranks.own(factors.split(sizes)))
            )


def _enough_images(batch: Batch) -> int:
    """A large picture gives every layer many rows."""
    return min(max(ENOUGH_PIXELS // pixels_of(batch.inputs), FEWEST_IMAGES), MOST_IMAGES)


def _first_images(stream: Iterator[Batch], count: int) -> Iterator[Batch]:
    for batch in stream:
        yield batch.part(0, count)
        if (count := count - batch.size) <= 0:
            return


def _digests(batch: Batch) -> list[bytes]:
    return [hashlib.sha1(image.cpu().numpy().tobytes()).digest() for image in pictures_of(batch.inputs)]
