"""The calibration images: read once, brought to one scale, and shared among the ranks. Nothing later sees a loader."""

import hashlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from tabconv_pl.calibration.sampling import Sample
from tabconv_pl.calibration.spool import Spool
from tabconv_pl.calibration.statistics import MAX_ACTIVATION
from tabconv_pl.errors import TabConvError
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch, images_for, pictures_of
from tabconv_pl.support.machine import as_float64
from tabconv_pl.support.progress import track

log = logging.getLogger(__name__)

MEASURING_BATCHES = 8
MATCHING_SHARE = 1 / 3  # of the batches; both networks see the same ones, so few are needed
REUSED_SCORING_IMAGES = 256  # of the calibration images, where masking has no others
HELD_OUT_PIXELS, FEWEST_HELD_OUT, MOST_HELD_OUT = 1 << 21, 32, 256
# Up to this share of the pictures are outliers, if the least of them is so many times the next smaller picture.
RARE, GAP = 0.05, 4
MANY, WIDE_GAP = 0.25, 32


class Share(NamedTuple):
    """A batch's place among those of all ranks, and its part of their images."""

    number: int
    fraction: float


class CalibrationImages:
    """The spools hold this rank's batches. `sizes` and `seen`, the digests, are of all ranks' images to fit on."""

    def __init__(self, fitting: Spool, set_aside: Spool, sizes: list[int], seen: set[bytes], scores: bool) -> None:
        self.fitting, self._set_aside, self._seen, self._scores_aside = fitting, set_aside, seen, scores
        self.held_out = sum(ranks.gathered([len(pictures_of(inputs)) for inputs in set_aside]))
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
        if self.held_out and self._scores_aside:
            return self._set_aside
        log.info("Masking scores the layers on calibration images.")
        return self._reused()

    def measuring_batches(self, both: bool = False) -> list[Iterable[Any]]:
        """This rank's part of the held-out images, or of some that were fitted on if there are none, or of `both`."""
        return [*([self._set_aside] if self.held_out else []), *([self._reused()] if both or not self.held_out else [])]

    def _reused(self) -> list[Any]:
        return [self.fitting[index] for index, share in enumerate(self.shares) if share.number < self._scoring_count]

    def has_seen(self, batch: Batch) -> int:
        """How many of these images are calibration images."""
        return sum(digest in self._seen for digest in digests(batch))

    @property
    def digest(self) -> str:
        return hashlib.sha1(b"".join(sorted(self._seen))).hexdigest()


def held_out_for(inputs: Any) -> int:
    return images_for(inputs, HELD_OUT_PIXELS, FEWEST_HELD_OUT, MOST_HELD_OUT)


def read_images(drawn: Sample, wanted: int, more: int, scores: bool, in_memory: bool) -> CalibrationImages:
    """The `wanted` images to fit on, and so many `more` to set aside. With `scores`, masking may use those too."""
    fitting, set_aside = Spool(in_memory), Spool(in_memory)
    sizes: list[int] = []
    other_sizes: list[int] = []
    magnitudes: list[float] = []
    seen: set[bytes] = set()
    for batch in track(drawn.batches, "Reading batches"):
        missing = wanted - sum(sizes)
        fitted, scored = batch.part(0, missing), batch.part(missing, missing + more)
        more -= scored.size
        seen.update(digests(fitted))
        for spool, counts, part in ((fitting, sizes, fitted), (set_aside, other_sizes, scored)):
            if part.size:
                if ranks.owns(len(counts)):
                    spool.append(part.inputs)
                counts.append(part.size)
                magnitudes += _magnitudes(part.inputs).tolist()
        if sum(sizes) == wanted and not more:
            break
    if len(seen) == 1:
        log.warning("All calibration images are the same. Tables are learnt from them: pass hundreds of real ones.")
    if len(sizes) < ranks.count():
        raise TabConvError(
            f"{ranks.count()} processes cannot share {len(sizes)} calibration batches. "
            "Use more images, a smaller batch size or fewer devices."
        )
    factors = _against_outliers(torch.tensor(magnitudes, dtype=torch.float64), drawn.numbers)
    if (factors != 1).any():
        each = factors.split(sizes + other_sizes)
        fitting = Spool(in_memory, map(_scaled, fitting, ranks.own(each[: len(sizes)])))
        set_aside = Spool(in_memory, map(_scaled, set_aside, ranks.own(each[len(sizes) :])))
    return CalibrationImages(fitting, set_aside, sizes, seen, scores)


def _against_outliers(magnitudes: Tensor, numbers: Sequence[int]) -> Tensor:
    """A picture that missed its normalisation would spoil every range and mean: its factor takes it to the median."""
    factors = torch.ones_like(magnitudes)
    if len(outliers := torch.cat([_above_gaps(magnitudes, RARE, GAP), _above_gaps(magnitudes, MANY, WIDE_GAP)])):
        # What is larger still is no picture at all, and the conversion refuses it.
        is_outlier = (magnitudes >= outliers.min()) & (magnitudes < MAX_ACTIVATION)
        factors = torch.where(is_outlier, magnitudes.median() / magnitudes, 1)
    if len(_above_gaps(magnitudes * factors, 1 - RARE, WIDE_GAP)):
        log.warning(
            "The calibration images come on two scales, far apart (compare numbers %d and %d), and tables can suit "
            "only the larger. Check how they are loaded and normalised.",
            *(_number(numbers, int(place)) for place in (magnitudes.argmax(), magnitudes.argmin())),
        )
    if places := (factors != 1).nonzero()[:, 0].tolist():
        log.warning(
            "%d of the calibration images, first number %d, have values far larger than all others, and were "
            "scaled down. Check how they are loaded and normalised.",
            len(places),
            min(_number(numbers, place) for place in places),
        )
    return factors


def _number(numbers: Sequence[int], place: int) -> int:
    """A collate function may make several images of one item."""
    return numbers[place] if place < len(numbers) and isinstance(numbers[place], int) else place


def digests(batch: Batch) -> list[bytes]:
    return [hashlib.sha1(image.cpu().numpy().tobytes()).digest() for image in pictures_of(batch.inputs)]


def _magnitudes(inputs: Any) -> Tensor:
    """The root mean square of each picture."""
    x = pictures_of(inputs)
    if not isinstance(x, Tensor):
        return torch.cat([_magnitudes(picture[None]) for picture in x])
    return (as_float64(x.reshape(len(x), -1).cpu()) * x.is_floating_point()).square().mean(1).sqrt()


def _scaled(inputs: Any, factors: Tensor) -> Any:
    pictures = pictures_of(inputs)
    scaled = [
        picture * factor if factor != 1 else picture for picture, factor in zip(pictures, factors.tolist(), strict=True)
    ]
    if isinstance(pictures, Tensor):
        new = {id(pictures): torch.stack(scaled, out=torch.empty_like(pictures))}
    else:
        new = dict(zip(map(id, pictures), scaled, strict=True))
    return tree_map(lambda x: new.get(id(x), x), inputs)


def _above_gaps(sizes: Tensor, share: float, gap: float) -> Tensor:
    """Among this share of the largest sizes, those that are `gap` times the next one."""
    ranked = sizes.sort(descending=True).values[: int(share * len(sizes)) + 1]
    return ranked[:-1][(ranked[:-1] > gap * ranked[1:]) & (ranked[1:] > 0)]
