"""Read the calibration data, once and before the method starts: nothing below here sees a loader."""

import logging
from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor, nn

from tabconv_pl import ranks
from tabconv_pl.batches import Batch, Data, batches, pixels_of
from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.calibration.images import CalibrationImages, digests
from tabconv_pl.calibration.spool import Spool
from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert.recipes import recipes_for
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import device_of, plain_tensors
from tabconv_pl.network.probed import ProbedNetwork, probe_and_fold
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.pipeline import outliers
from tabconv_pl.progress import track

log = logging.getLogger(__name__)

ENOUGH_PIXELS, FEWEST_IMAGES, MOST_IMAGES = 8192 * 32 * 32, 400, 8192
EXAMPLE_IMAGES = 8  # enough to check a fold or a fusion numerically


@plain_tensors()
def check_convertible(model: nn.Module, data: Data, *configs: TabConvConfig) -> ProbedNetwork:
    """Raise now what a conversion would raise before its first fit."""
    probed = probe_and_fold(model, next(batches(data, device_of(unwrapped(model)), EXAMPLE_IMAGES)).inputs)
    for config in configs:
        recipes_for(probed, config)
    return probed


@plain_tensors()
def calibrate(model: nn.Module, data: Data, config: TabConvConfig) -> Calibration:
    """Give it the config with the largest M: only with masking does it set images aside for scoring."""
    set_aside = config.scoring_images * (config.m > 0)
    stream = batches(data, device_of(unwrapped(model)), (config.calibration_images or MOST_IMAGES) + set_aside)
    first = next(stream)
    probed = probe_and_fold(model, first.part(0, EXAMPLE_IMAGES).inputs)
    recipes_for(probed, config)  # fails before the images are read
    wanted = config.calibration_images or _enough_images(first)
    images = _read(_first_images(chain([first], stream), wanted + set_aside), wanted, config.cache)
    return Calibration(probed, images, config.seed)


def _read(stream: Iterator[Batch], wanted: int, in_memory: bool) -> CalibrationImages:
    """Those beyond the wanted images are set aside."""
    fitting, set_aside = Spool(in_memory), Spool(in_memory)
    sizes: list[int] = []
    magnitudes: list[float] = []
    seen: set[bytes] = set()
    for number, batch in enumerate(track(stream, "Reading batches")):
        missing = wanted - sum(sizes)
        fitted, scored = batch.part(0, missing), batch.part(missing, None)
        if fitted.size:
            sizes.append(fitted.size)
            magnitudes += outliers.magnitudes(fitted.inputs).tolist()
        seen.update(digests(fitted))
        for spool, part in ((fitting, fitted), (set_aside, scored)):
            if part.size and ranks.owns(number):
                spool.append(part.inputs)
    if len(seen) == 1:
        log.warning("All calibration images are the same. Tables are learnt from them: pass hundreds of real ones.")
    if len(sizes) < ranks.count():
        raise TabConvError(
            f"{ranks.count()} processes cannot share {len(sizes)} calibration batches. "
            "Use more images, a smaller batch size or fewer devices."
        )
    fitting = _tamed(fitting, torch.tensor(magnitudes, dtype=torch.float64), sizes)
    return CalibrationImages(fitting, set_aside, sizes, seen)


def _tamed(images: Spool, magnitudes: Tensor, sizes: list[int]) -> Spool:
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
            "scaled down. Check how they are loaded and normalised.",
            len(numbers),
            numbers[0],
        )
        return Spool(images.in_memory, map(outliers.scaled, images, ranks.own(factors.split(sizes))))
    return images


def _enough_images(batch: Batch) -> int:
    """A large picture gives every layer many rows."""
    return min(max(ENOUGH_PIXELS // pixels_of(batch.inputs), FEWEST_IMAGES), MOST_IMAGES)


def _first_images(stream: Iterator[Batch], count: int) -> Iterator[Batch]:
    for batch in stream:
        yield batch.part(0, count)
        if (count := count - batch.size) <= 0:
            return
