"""From a network to its table model."""

import logging
from itertools import chain

from torch import nn

from tabconv_pl.batches import Data, batches
from tabconv_pl.config import TabConvConfig, as_config
from tabconv_pl.convert.fitting import fit_tables
from tabconv_pl.convert.plan import make_plan
from tabconv_pl.convert.spool import Spool
from tabconv_pl.network.blueprint import Blueprint
from tabconv_pl.network.fold import fuse_relus
from tabconv_pl.network.modules import device_of, plain_tensors, unwrapped
from tabconv_pl.progress import track

log = logging.getLogger(__name__)

EXAMPLE_IMAGES = 8  # enough to check a fold or a fusion numerically


@plain_tensors()
def tabularize(model: nn.Module, data: Data, config: str | TabConvConfig = "fast") -> nn.Module:
    """Return a copy of `model`, in eval mode, whose convolutions and linear layers are table lookups.

    Args:
        model: Any network. It is left untouched.
        data: Calibration inputs: a tensor, a Dataset, or an iterable of batches, each `x` or `(x, y)`.
            Labels are not used.
        config: A preset's name, or the settings.
    """
    config = as_config(config)
    stream = batches(data, device_of(unwrapped(model)), config.calibration_images)
    first = next(stream)
    example = first.part(0, EXAMPLE_IMAGES).inputs
    plan = make_plan(model, example, config)
    if not plan.layouts:
        log.warning("Every layer stays exact: %s.", "; ".join(f"{name}: {why}" for name, why in plan.notes.items()))
    images = Spool(config.cache, (batch.inputs for batch in track(chain([first], stream), "Reading batches")))

    tables = fit_tables(plan.original, plan.layouts, images, config)
    removed_relus = fuse_relus(tables, plan.found, example)
    Blueprint(config.to_dict(), plan.folds, removed_relus, plan.notes).attach_to(tables)
    return tables


@plain_tensors()
def check_convertible(model: nn.Module, data: Data, config: TabConvConfig) -> None:
    """Raise now what `tabularize` would raise before its first fit."""
    make_plan(model, next(batches(data, device_of(unwrapped(model)), EXAMPLE_IMAGES)).inputs, config)
