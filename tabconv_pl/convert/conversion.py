"""From a network to its table model."""

import logging
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from torch import nn

from tabconv_pl.batches import Data
from tabconv_pl.config import TabConvConfig, as_config
from tabconv_pl.convert.allocation import within_limits
from tabconv_pl.convert.calibration import Calibration
from tabconv_pl.convert.fitting import Fit, fit_tables
from tabconv_pl.convert.masking import Masking
from tabconv_pl.convert.plan import int8_recipe, make_plan
from tabconv_pl.network.blueprint import Blueprint
from tabconv_pl.network.fold import fuse_relus
from tabconv_pl.network.modules import plain_tensors, twin

log = logging.getLogger(__name__)

MASKED = "masked"


def tabularize(model: nn.Module, data: Data, config: str | TabConvConfig = "fast") -> nn.Module:
    """Return a copy of `model`, in eval mode, whose convolutions and linear layers are table lookups.

    Args:
        model: Any network. It is left untouched.
        data: Calibration inputs: a tensor, a Dataset, or an iterable of batches, each `x` or `(x, y)`.
            Labels are not used.
        config: A preset's name, or the settings.
    """
    config = as_config(config)
    return Conversion(Calibration(model, data, config), config).result(config).tables


def unmasked(config: TabConvConfig) -> TabConvConfig:
    """Configs that agree in this can share one `Conversion`."""
    return replace(config, m=0, mask_unit="layer", scorer="drop")


class Converted(NamedTuple):
    tables: nn.Module
    fits: dict[str, Fit]  # what retraining starts from, if they were kept


class Conversion:
    """A network with every eligible layer converted, from which `result` masks some."""

    @plain_tensors()
    def __init__(self, calibration: Calibration, config: TabConvConfig, keep_fits: bool = False) -> None:
        self.calibration, self.keep_fits = calibration, keep_fits
        self.plan = plan = make_plan(calibration.survey, within_limits(calibration, config))
        if not plan.recipes:
            log.warning("Every layer stays exact: %s.", "; ".join(f"{name}: {why}" for name, why in plan.notes.items()))
        self._unmasked = Converted(*fit_tables(calibration, plan.recipes, {}, keep_fits))

    @plain_tensors()
    def result(self, config: TabConvConfig) -> Converted:
        survey, masked = self.calibration.survey, self.masked(config)
        tables, fits = self._without(masked) if masked else (twin(self._unmasked.tables), self._unmasked.fits)
        removed_relus = fuse_relus(tables, survey.found, survey.example)
        notes = self.plan.notes | dict.fromkeys(masked, MASKED)
        blueprint = Blueprint(config.to_dict(), survey.folds, removed_relus, notes)
        if config.m:
            blueprint.unmasked_s_c, blueprint.unmasked_harms = self._masking.similarities, self._masking.harms
        blueprint.attach_to(tables)
        return Converted(tables, fits)

    def masked(self, config: TabConvConfig) -> list[str]:
        return self._masking.masked(config) if config.m else []

    def _without(self, masked: list[str]) -> Converted:
        names = list(self.plan.recipes)
        # The tables before the first masked layer still receive what they were fitted on.
        kept = {
            name: twin(self._unmasked.tables.get_submodule(name)) for name in names[: min(map(names.index, masked))]
        }
        recipes = {}
        for name, recipe in self.plan.recipes.items():
            instead = int8_recipe(self.calibration.survey, name, recipe.config) if recipe.config.int8 else None
            if form := instead if name in masked else recipe:
                recipes[name] = form
        tables, refits = fit_tables(self.calibration, recipes, kept, self.keep_fits)
        return Converted(tables, {name: fit for name, fit in self._unmasked.fits.items() if name in kept} | refits)

    @cached_property
    def _masking(self) -> Masking:
        images = self.calibration.scoring_batches()
        return Masking(self.calibration.survey, set(self.plan.tables), self._unmasked.tables, images)
