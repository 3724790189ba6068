"""From a network to its table model."""

import logging
from dataclasses import replace
from functools import cached_property
from itertools import chain

from torch import nn

from tabconv_pl.batches import Data, batches
from tabconv_pl.config import TabConvConfig, as_config
from tabconv_pl.convert.fitting import Fit, fit_tables
from tabconv_pl.convert.masking import Masking
from tabconv_pl.convert.plan import make_plan
from tabconv_pl.convert.spool import Spool
from tabconv_pl.network.blueprint import Blueprint
from tabconv_pl.network.fold import fuse_relus
from tabconv_pl.network.modules import device_of, plain_tensors, twin, unwrapped
from tabconv_pl.progress import track

log = logging.getLogger(__name__)

EXAMPLE_IMAGES = 8  # enough to check a fold or a fusion numerically
SCORING_IMAGES = 256


def tabularize(model: nn.Module, data: Data, config: str | TabConvConfig = "fast") -> nn.Module:
    """Return a copy of `model`, in eval mode, whose convolutions and linear layers are table lookups.

    Args:
        model: Any network. It is left untouched.
        data: Calibration inputs: a tensor, a Dataset, or an iterable of batches, each `x` or `(x, y)`.
            Labels are not used.
        config: A preset's name, or the settings.
    """
    config = as_config(config)
    return Conversion(model, data, config).tables(config)


@plain_tensors()
def check_convertible(model: nn.Module, data: Data, config: TabConvConfig) -> None:
    """Raise now what `tabularize` would raise before its first fit."""
    make_plan(model, next(batches(data, device_of(unwrapped(model)), EXAMPLE_IMAGES)).inputs, config)


def unmasked(config: TabConvConfig) -> TabConvConfig:
    """Configs that agree in this can share one `Conversion`."""
    return replace(config, m=0, mask_unit="layer", scorer="drop")


class Conversion:
    """A network with every eligible layer converted, from which `tables` masks some.

    Give it the config with the largest M: only with masking does it set images aside for scoring.
    """

    @plain_tensors()
    def __init__(self, model: nn.Module, data: Data, config: TabConvConfig, keep_fits: bool = False) -> None:
        stream = batches(data, device_of(unwrapped(model)), config.calibration_images + SCORING_IMAGES * (config.m > 0))
        first = next(stream)
        self.example = first.part(0, EXAMPLE_IMAGES).inputs
        self.plan = plan = make_plan(model, self.example, config)
        if not plan.layouts:
            log.warning("Every layer stays exact: %s.", "; ".join(f"{name}: {why}" for name, why in plan.notes.items()))

        # With K near the number of rows, tables know the calibration images by heart. So others do the scoring.
        self.images, self.scoring_images = Spool(config.cache), Spool(config.cache)
        missing = config.calibration_images
        for batch in track(chain([first], stream), "Reading batches"):
            for spool, part in (
                (self.images, batch.part(0, missing)),
                (self.scoring_images, batch.part(missing, None)),
            ):
                if part.size:
                    spool.append(part.inputs)
            missing = max(missing - batch.size, 0)

        self.keep_fits = keep_fits
        self._all_tables, self._all_fits = fit_tables(plan, plan.layouts, self.images, config, {}, keep_fits)
        self.fits: dict[str, Fit] = {}  # of the latest `tables`, if they are kept

    @plain_tensors()
    def tables(self, config: TabConvConfig) -> nn.Module:
        plan, tables, fits = self.plan, twin(self._all_tables), self._all_fits
        masked = self._masking.masked(config) if config.m else []
        if masked:
            names = list(plan.layouts)
            # The tables before the first masked layer still receive what they were fitted on.
            kept = {name: tables.get_submodule(name) for name in names[: min(map(names.index, masked))]}
            layouts = {name: layout for name, layout in plan.layouts.items() if name not in masked}
            tables, refits = fit_tables(plan, layouts, self.images, config, kept, self.keep_fits)
            fits = {name: fit for name, fit in fits.items() if name in kept} | refits
        self.fits = fits
        removed_relus = fuse_relus(tables, plan.found, self.example)
        blueprint = Blueprint(config.to_dict(), plan.folds, removed_relus, plan.notes | dict.fromkeys(masked, "masked"))
        if config.m:
            blueprint.unmasked_s_c = self._masking.similarities
        blueprint.attach_to(tables)
        return tables

    @cached_property
    def _masking(self) -> Masking:
        if not len(self.scoring_images):
            log.info("The data has no images beyond those for calibration, so masking scores the layers on these.")
        return Masking(self.plan, self._all_tables, self.scoring_images or self.images)
