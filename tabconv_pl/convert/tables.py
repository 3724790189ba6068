"""A calibrated network with tables in place of its layers, before and after masking."""

import logging
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from torch import nn

from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert.fitting import Fit, fit_tables
from tabconv_pl.convert.masking import Masking
from tabconv_pl.convert.recipes import int8_recipe, recipes_for
from tabconv_pl.network.blueprint import Blueprint
from tabconv_pl.network.fold import fuse_relus
from tabconv_pl.network.modules import plain_tensors, twin

log = logging.getLogger(__name__)

MASKED = "masked"


def unmasked(config: TabConvConfig) -> TabConvConfig:
    """Configs that agree in this can share one `UnmaskedTables`."""
    return replace(config, m=0, mask_unit="layer", scorer="drop")


class FittedTables(NamedTuple):
    tables: nn.Module
    fits: dict[str, Fit]  # what retraining starts from, if they were kept


class UnmaskedTables:
    """A network with every eligible layer converted, of which masking then takes some back."""

    @plain_tensors()
    def __init__(self, calibration: Calibration, config: TabConvConfig, keep_fits: bool = False) -> None:
        self.calibration, self.keep_fits = calibration, keep_fits
        self.recipes = recipes = recipes_for(calibration.probed, config)
        if not recipes.of:
            log.warning(
                "Every layer stays exact: %s.", "; ".join(f"{name}: {why}" for name, why in recipes.notes.items())
            )
        self._unmasked = FittedTables(*fit_tables(calibration, recipes.of, {}, keep_fits))

    @plain_tensors()
    def masked(self, config: TabConvConfig) -> FittedTables:
        probed, masked = self.calibration.probed, self.to_mask(config)
        tables, fits = self._without(masked) if masked else (twin(self._unmasked.tables), self._unmasked.fits)
        removed_relus = fuse_relus(tables, probed.found, probed.example)
        notes = self.recipes.notes | dict.fromkeys(masked, MASKED)
        blueprint = Blueprint(config.to_dict(), probed.folds, removed_relus, notes)
        if config.m:
            blueprint.unmasked_s_c, blueprint.unmasked_harms = self._masking.similarities, self._masking.harms
        blueprint.attach_to(tables)
        return FittedTables(tables, fits)

    @plain_tensors()
    def to_mask(self, config: TabConvConfig) -> list[str]:
        return self._masking.masked(config) if config.m else []

    def _without(self, masked: list[str]) -> FittedTables:
        names = list(self.recipes.of)
        # The tables before the first masked layer still receive what they were fitted on.
        kept = {
            name: twin(self._unmasked.tables.get_submodule(name)) for name in names[: min(map(names.index, masked))]
        }
        recipes = {}
        for name, recipe in self.recipes.of.items():
            instead = int8_recipe(self.calibration.probed, name, recipe.config) if recipe.config.int8 else None
            if form := instead if name in masked else recipe:
                recipes[name] = form
        tables, refits = fit_tables(self.calibration, recipes, kept, self.keep_fits)
        return FittedTables(tables, {name: fit for name, fit in self._unmasked.fits.items() if name in kept} | refits)

    @cached_property
    def _masking(self) -> Masking:
        images = self.calibration.images.scoring_batches()
        return Masking(self.calibration.probed, set(self.recipes.tables), self._unmasked.tables, images)
