"""A network with the images that its tables are fitted on. Any number of conversions can share it."""

import logging
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from tabconv_pl.calibration.images import CalibrationImages
from tabconv_pl.calibration.moments import Moments, output_moments
from tabconv_pl.calibration.sensitivity import sensitivities
from tabconv_pl.network.probed import ProbedNetwork

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibration:
    probed: ProbedNetwork
    images: CalibrationImages
    seed: int

    @cached_property
    def output_moments(self) -> dict[str, Moments]:
        return output_moments(
            self.probed.original, self.probed.convertible, self.images.for_matching(self.images.fitting)
        )

    @cached_property
    def sensitivities(self) -> dict[str, Tensor]:
        layers = self.probed.convertible
        measured = sensitivities(self.probed.original, layers, self.images.first_batches(), self.seed)
        if missing := [name for name in layers if name not in measured]:
            log.info(
                "No gradient of the first output reaches %d layers (%s first), so their weights alone rank their "
                "channels.",
                len(missing),
                missing[0],
            )
        return measured
