"""Give the layers that hurt most a finer table, all eight bits, or their float32 weights back."""

from dataclasses import replace
from itertools import chain

from torch import nn

from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.config import TabConvConfig
from tabconv_pl.config.overrides import INT8
from tabconv_pl.kinds import Exact, Int8, Kind, Plan, Reason, Table
from tabconv_pl.plan.candidates import Candidate, OpenLayer, gather
from tabconv_pl.plan.planners import DEFAULT_R_S, FINE_SHAPES
from tabconv_pl.report.harm import Harms
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch

PRESENT = "present"
MEASURED_SHARE = 0.75  # of a layer's estimated harm; the rest is the prediction, since few pictures mislead
FLOAT_COST = 4  # of an operation on float32, against one on bytes
CLEARLY_FINER = 0.7  # of the harm
# Once there are int8 layers, those that were exact only for want of a good table may be int8 too.
MAY_BE_INT8 = (Reason.FIRST, Reason.LAST, Reason.COSTS_MORE, Reason.TOO_NARROW)
NARROW_NOISE = 6  # times that of full int8: other int8 clips rare inputs, and may have fewer bits


def upgraded(
    calibration: Calibration,
    config: TabConvConfig,
    plan: Plan,
    tables: nn.Module,
    damage: float,
    aim: float,
    to_exact: bool,
) -> Plan:
    """The cheapest plan that is expected to bring the `damage` of these tables down to the `aim`.

    What is predicted of a layer's candidates is scaled by what its present kind was measured to do.
    """
    pinned, timed = config.settings_by_layer(list(plan)), bool(config.tune_for_batch)
    names = [name for name, x in plan.items() if not isinstance(x, Exact) or x.reason in MAY_BE_INT8]

    def offer(layer: OpenLayer) -> list[Candidate]:
        own = _candidates(layer, plan[layer.name], layer.name in pinned, to_exact)
        costs = (x.latency if timed else x.r_f * (FLOAT_COST if isinstance(x.kind, Exact) else 1) for x in own)
        return [replace(x, latency=cost) for x, cost in zip(own, costs, strict=True)]

    candidates = gather(calibration, replace(config, layers=None), plan, names, offer, timed)
    predicted, measured = {name: own[0].harm for name, own in candidates.of.items()}, _harms(calibration, tables)
    weight = MEASURED_SHARE if any(measured.values()) else 0
    for name, own in candidates.of.items():
        harm = damage * (weight * _share(measured, name) + (1 - weight) * _share(predicted, name))
        factor = harm / predicted[name] if predicted[name] else damage / (sum(predicted.values()) or 1)
        candidates.of[name] = [replace(x, harm=factor * x.harm) for x in own]
    # What the user's own settings lose is no reason to give up on the other layers.
    beyond_reach = sum(min(x.harm for x in own) for own in candidates.of.values())
    aim = max(aim, beyond_reach + aim / 2)
    r_s = candidates.fixed["r_s"] + sum(own[0].r_s for own in candidates.of.values())
    choice = candidates.best("latency", harm=aim, r_s=config.max_r_s or max(r_s, DEFAULT_R_S[-1]))
    if choice := choice or candidates.best("latency", harm=aim):
        return candidates.plan_of(choice)
    return ranks.agreed(plan | {name: min(own, key=lambda x: x.harm).kind for name, own in candidates.of.items()})


def _candidates(layer: OpenLayer, now: Kind, pinned: bool, to_exact: bool) -> list[Candidate]:
    """The present kind comes first. A layer becomes exact only after int8, and not if the user has set it."""
    model, density = layer.harm_model, layer.density(2)
    reason = Reason.QUALITY if isinstance(now, Table) else now.reason or Reason.QUALITY
    full = Int8.of(layer.probed, layer.config, reason, narrow=False)
    full = full and full.unclipped()
    others = [layer.candidate(full, INT8, model.predict_int8(), density)] if full and full != now else []
    if isinstance(now, Exact):
        return [layer.exact(now.reason), *([] if pinned else others)]
    if isinstance(now, Table):
        harm, density = model.predict(now.layout.v, now.k, now.entries)
        finer = [shape for shape in layer.possible(FINE_SHAPES) if layer.table(shape).harm < CLEARLY_FINER * harm]
        others = [] if pinned else [*others, *map(layer.table, ranks.agreed(finer))]  # each rank has its own batch
    else:
        harm = model.predict_int8() * (NARROW_NOISE if others else 1)
    exact = [layer.exact(Reason.QUALITY)] if not pinned and (not full or (to_exact and full == now)) else []
    return [layer.candidate(now, PRESENT, max(harm, 1e-30), density), *others, *exact]


def _harms(calibration: Calibration, tables: nn.Module) -> dict[str, float]:
    harms = Harms(calibration.probed.original, tables, {}, calibration.outputs)
    for inputs in chain(*calibration.measuring_batches()):
        harms.update(Batch(inputs, None))
    return harms.values()


def _share(values: dict[str, float], name: str) -> float:
    return values.get(name, 0) / (sum(values.values()) or 1)
