"""One conversion: calibrate, plan, fit, check, finish. Each step hands the next a value, and none calls back."""

import dataclasses
import logging
import warnings
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from torch import nn

from tabconv_pl.calibration.calibration import (
    EXAMPLE_IMAGES,
    Calibration,
    ProbedNetwork,
    calibrate,
    probe_and_fold,
    require_room_for,
)
from tabconv_pl.calibration.sampling import image_count
from tabconv_pl.calibration.spool import require_room
from tabconv_pl.config import TabConvConfig, as_config
from tabconv_pl.errors import TabConvError
from tabconv_pl.fit.layer_data import LayerData
from tabconv_pl.kinds import Converted, Plan, Table
from tabconv_pl.network.copies import copy_network
from tabconv_pl.network.feeding import batches_for
from tabconv_pl.network.fold import fuse_relus
from tabconv_pl.network.modules import no_grad_or_autocast, replace
from tabconv_pl.network.record import ConversionRecord
from tabconv_pl.outputs import Outputs
from tabconv_pl.pipeline.damage import account, damage_of
from tabconv_pl.plan.masking import LayerScores, masked, score_layers, steps_of
from tabconv_pl.plan.planners import make_plan, plan_from_settings
from tabconv_pl.plan.upgrades import upgraded
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Data
from tabconv_pl.support.machine import available_memory
from tabconv_pl.support.progress import track

log = logging.getLogger(__name__)

AIMS = (0.8, 0.7, 0.5, 0.3, 0.1)  # of the limit, for each round of upgrades
WORST = 1e6  # times the limit; it stands for outputs that are no numbers


def tabularize(model: nn.Module, data: Data, config: str | TabConvConfig = "tables") -> nn.Module:
    """Return a copy of `model`, in eval mode, whose convolutions and linear layers are table lookups.

    Args:
        model: Any network. It is left untouched.
        data: Calibration inputs: a tensor, a Dataset, or an iterable of batches, each `x` or `(x, y)`.
            Labels only help to tell what the outputs mean.
        config: A preset's name, or the settings.
    """
    calibration = calibrate(model, data, config := as_config(config))
    fitted, scores = with_masking(calibration, fit(calibration, make_plan(calibration, config)), config)
    return finish(calibration, checked(calibration, fitted, config), config, scores)


@dataclass(frozen=True)
class Fitted:
    plan: Plan
    network: nn.Module  # the original with the plan's layers. It may share them with another `Fitted`
    unrounded: dict[str, Any]  # what retraining starts from
    quality: str | None = None  # what `checked` found


@no_grad_or_autocast()
def fit(calibration: Calibration, plan: Plan, earlier: Fitted | None = None, for_retraining: bool = False) -> Fitted:
    """Layer after layer, each on the inputs that those before it now give.

    So a change of plan touches the layers from there on, and those before it are taken from the `earlier` result.
    """
    _require_memory(calibration.probed, plan)
    network, unrounded = copy_network(calibration.probed.original), {}
    pending = {name: kind for name, kind in plan.items() if isinstance(kind, Converted)}
    inputs, targets = calibration.activations(network, list(pending)), None
    if refitted := [name for name, kind in pending.items() if kind.needs_targets]:
        targets = calibration.activations(calibration.probed.original, refitted)
    require_room(inputs.room + (targets.room if targets else 0), calibration.images.fitting.in_memory)
    if earlier:
        untouched = list(takewhile(lambda name: plan[name] == earlier.plan[name], plan))
        unrounded = {name: x for name, x in earlier.unrounded.items() if name in untouched}
        for name in untouched:
            if pending.pop(name, None):
                replace(network, name, earlier.network.get_submodule(name))
    for name in track(list(pending), "Fitting tables"):
        wanted = targets.outputs(name) if targets and pending[name].needs_targets else None
        layer, start = pending[name].fit(LayerData(name, calibration, inputs.inputs(name), wanted))
        replace(network, name, layer)
        if for_retraining and start:
            unrounded[name] = start
    return Fitted(plan, network, unrounded)


def with_masking(
    calibration: Calibration,
    fitted: Fitted,
    config: TabConvConfig,
    for_retraining: bool = False,
    scores: LayerScores | None = None,
    done: float = 0,
) -> tuple[Fitted, LayerScores | None]:
    """Masking measures the network, changes the plan, and fits again. The `scores` are of the unmasked network.

    `fitted` may have taken the steps up to the M `done` already.
    """
    if not config.m:
        return fitted, None
    scores = scores or score_layers(calibration, fitted.network)
    latest = None if done else scores
    for m in (m for m in steps_of(config) if m > done):
        latest = latest or score_layers(calibration, fitted.network)
        if (plan := masked(calibration.probed, fitted.plan, latest, dataclasses.replace(config, m=m))) != fitted.plan:
            fitted, latest = fit(calibration, plan, fitted, for_retraining), None
    return fitted, scores


@no_grad_or_autocast()
def checked(
    calibration: Calibration, fitted: Fitted, config: TabConvConfig, for_retraining: bool = False, upgrades: bool = True
) -> Fitted:
    """Measure the network. While its damage is over the limit, upgrade the worst layers, if the config allows it."""
    limit, first_plan = calibration.outputs.limit * (config.tolerance or 1), fitted.plan
    loosest = limit * calibration.outputs.int8_slack
    damage = first_damage = damage_of(calibration, fitted.network)
    for done, aim in enumerate(AIMS if upgrades and config.keeps_quality and calibration.outputs.meanings else ()):
        if damage <= limit:
            break
        # Only layers that are int8 by now may become exact, and only to get within the loosest limit.
        to_exact = damage > loosest and (done > 0 or not _has_tables(fitted.plan))
        target = aim * (loosest if to_exact else limit * calibration.certainty)
        plan = upgraded(calibration, config, fitted.plan, fitted.network, min(damage, WORST * limit), target, to_exact)
        if plan != fitted.plan:
            fitted = fit(calibration, plan, fitted, for_retraining)
            damage = damage_of(calibration, fitted.network)
        elif to_exact or damage <= loosest:
            break
    if damage > limit and (config.keeps_quality or not _has_tables(fitted.plan)):
        limit = loosest
    words = account(calibration, config, (first_damage, damage), limit, first_plan, fitted.plan)
    if ranks.owns(0):
        if damage <= limit or (for_retraining and fitted.unrounded):  # retraining is still to come
            log.log(logging.WARNING if calibration.certainty < 1 and config.keeps_quality else logging.INFO, words)
        else:
            warnings.warn(f"The table model may be much worse than the original. {words}", stacklevel=4)
    return Fitted(fitted.plan, fitted.network, fitted.unrounded, words)


@no_grad_or_autocast()
def finish(
    calibration: Calibration, fitted: Fitted, config: TabConvConfig, scores: LayerScores | None = None
) -> nn.Module:
    """The table model: a copy whose ReLUs are fused, and that carries the record of its conversion."""
    probed, tables = calibration.probed, copy_network(fitted.network)
    notes = {name: str(kind.reason) for name, kind in fitted.plan.items() if kind.reason}
    record = ConversionRecord(config.to_dict(), probed.folds, fuse_relus(tables, probed.found, probed.example), notes)
    record.quality = fitted.quality
    if scores:
        record.unmasked_s_c, record.unmasked_harms = scores.similarities, scores.harms
    record.attach_to(tables)
    return tables


@no_grad_or_autocast()
def check_convertible(model: nn.Module, data: Data, *configs: TabConvConfig) -> ProbedNetwork:
    """Raise now, from one batch, what a conversion would raise before its first fit."""
    probed = probe_and_fold(model, first := next(batches_for(model, data, EXAMPLE_IMAGES)))
    for config in configs:
        Outputs.of(probed.original, [first], config.outputs, probed.ends_in_norm)
        _require_memory(probed, plan_from_settings(probed, config))
        require_room_for(probed, config, image_count(data))
    return probed


def _has_tables(plan: Plan) -> bool:
    return any(isinstance(kind, Table) for kind in plan.values())


def _require_memory(probed: ProbedNetwork, plan: Plan) -> None:
    costs = [kind.cost(probed.layer(name)) for name, kind in plan.items() if isinstance(kind, Converted)]
    size, available = sum(cost.bytes for cost in costs), available_memory()
    # The kernels and the file each take a copy.
    if (needed := 2 * size + max((cost.scratch_bytes for cost in costs), default=0)) > available:
        raise TabConvError(
            f"The tables would take {size / 1e9:,.1f} GB, and {needed / 1e9:,.1f} GB while they are built, but "
            f"{available / 1e9:,.1f} GB of memory is free. Lower K or S, raise V, or use int8 entries."
        )
