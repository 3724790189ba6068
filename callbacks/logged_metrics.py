"""What a LightningModule's own test or validation steps log, before and after the conversion."""

import logging
import warnings
from typing import Any

from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from tabconv_pl.calibration.statistics import seed_for
from tabconv_pl.errors import first_line
from tabconv_pl.network.copies import copy_network

from .batches import seed_generators
from .inner import data_of, inner_trainer, with_network
from .loaders import Loaders

log = logging.getLogger("tabconv_pl.callbacks")


def logged_by(loaders: Loaders, name: str, network: nn.Module) -> dict[str, float]:
    """With this network under that `name`. It takes the test steps and data if there are both."""
    outer, data = loaders.trainer, data_of(loaders.trainer)
    tests = is_overridden("test_step", loaders.module) and loaders.owner_of("test_dataloader") is not None
    if not (tests or (is_overridden("validation_step", loaders.module) and loaders.validation() is not None)):
        return {}
    limits = {key: getattr(outer, key) or 1.0 for key in ("limit_val_batches", "limit_test_batches")}
    trainer = inner_trainer(outer, logger=DummyLogger(), enable_checkpointing=False, **limits)
    module = with_network(loaders.module, name, copy_network(network, share_tensors=False))
    given: Any = {"datamodule": data.get("datamodule"), "dataloaders": None if tests else data.get("val_dataloaders")}
    try:
        with isolate_rng(), warnings.catch_warnings(action="ignore"):  # the advice is for a trainer of the user's
            seed_generators(seed_for(loaders.seed))  # steps that draw noise give both networks the same
            results = (trainer.test if tests else trainer.validate)(module, **given, verbose=False)
    except Exception as error:  # whatever the user's steps raise, the conversion is worth more
        log.warning(
            "The module's own metrics are not reported: its %s step failed (%s).",
            "test" if tests else "validation",
            first_line(error),
        )
        return {}
    return {key: value for result in results for key, value in result.items()}
