"""Priority masking: take back the tables that hurt most."""

from dataclasses import dataclass
from math import isfinite

from torch import nn

from tabconv_pl.calibration.calibration import Calibration, ProbedNetwork
from tabconv_pl.config import TabConvConfig
from tabconv_pl.errors import TabConvError
from tabconv_pl.kinds import Exact, Int8, Plan, Reason, Table
from tabconv_pl.network.graph import residual_blocks
from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.report.comparison import Comparison
from tabconv_pl.report.harm import Harms
from tabconv_pl.scoring import Unit
from tabconv_pl.support.batches import Batch
from tabconv_pl.support.progress import track

STEPS = 0.15, 0.2, 0.4, 0.6, 0.8  # of the operations


@dataclass(frozen=True)
class LayerScores:
    """Of the fully converted network. They serve for any masking rate, unit and rule."""

    similarities: dict[str, float]  # S_C of each layer and residual block
    harms: dict[str, float]
    blocks: list[str]


@no_grad_or_autocast()
def score_layers(calibration: Calibration, tables: nn.Module) -> LayerScores:
    original, blocks = calibration.probed.original, residual_blocks(calibration.probed.original)
    comparison = Comparison(original, tables, [*calibration.probed.running, *blocks], {}, calibration.outputs)
    harms = Harms(original, tables, {}, calibration.outputs)
    for inputs in track(calibration.images.scoring_batches(), "Scoring layers"):
        comparison.update(Batch(inputs, None))
        harms.update(Batch(inputs, None))
    similarities = {name: value for name, value in comparison.similarities().items() if value is not None}
    return LayerScores(similarities, harms.values(), blocks)


def steps_of(config: TabConvConfig) -> list[float]:
    """The M of each step. Large errors hide each other, so the worst layers go before the others are judged."""
    in_steps = config.mask_unit == "operations" and config.m < 1
    return [*(m for m in STEPS if in_steps and m < config.m - 1e-6), config.m]


def masked(probed: ProbedNetwork, plan: Plan, scores: LayerScores, config: TabConvConfig) -> Plan:
    """The plan with the share M of its tables exact again, or int8."""
    names = worst_tables(probed, plan, scores, config)
    int8 = {name: Int8.of(probed.layer(name), config, Reason.MASKED) for name in names if config.int8}
    return plan | {name: int8.get(name) or Exact(Reason.MASKED) for name in names}


def worst_tables(probed: ProbedNetwork, plan: Plan, scores: LayerScores, config: TabConvConfig) -> list[str]:
    """The share M of them, the worst first. A layer outside every residual block is a unit of its own."""
    members: dict[str, list[str]] = {}
    for name in probed.running:
        around = [block for block in scores.blocks if config.mask_unit == "block" and name.startswith(f"{block}.")]
        if (unit := max(around, key=len, default=name)) in scores.similarities:
            members.setdefault(unit, []).append(name)
    units, tables = [], [[name for name in layers if isinstance(plan[name], Table)] for layers in members.values()]
    for (unit, layers), own in zip(members.items(), tables, strict=True):
        operations = sum(Exact().cost(probed.layer(name)).operations for name in layers) // probed.found.images
        harms = [scores.harms[name] for name in own if name in scores.harms]
        units.append(Unit(unit, scores.similarities[unit], operations, sum(harms) if harms else None))
    scorer = config.make_scorer()
    values = [float(score) for score in scorer.scores(units)]
    if len(values) != len(units) or not all(map(isfinite, values)):
        raise TabConvError(f"{type(scorer).__name__}.scores must give {len(units)} finite numbers. Correct it.")
    eligible = [index for index in range(0 if scorer.masks_first else 1, len(units)) if tables[index]]
    ranking = sorted(eligible, key=lambda index: -values[index])
    if config.mask_unit != "operations":
        return [name for index in ranking[: round(config.m * len(ranking))] for name in tables[index]]
    # A cheap layer always fits into what is left. But a refitted one may make up for the errors before it.
    harmful = [index for index in ranking if units[index].harm != 0 or config.m == 1]
    return _within_operations(probed, plan, [tables[index][0] for index in harmful], config.m)


def _within_operations(probed: ProbedNetwork, plan: Plan, ranking: list[str], share: float) -> list[str]:
    """Each of them that still fits, beside the layers that are masked already."""
    maskable = [name for name, kind in plan.items() if isinstance(kind, Table) or kind.reason is Reason.MASKED]
    operations = {name: Exact().cost(probed.layer(name)).operations for name in maskable}
    room = share * sum(operations.values()) - sum(operations[x] for x in maskable if not isinstance(plan[x], Table))
    chosen = []
    for name in ranking:
        if operations[name] <= room:
            chosen.append(name)
            room -= operations[name]
    return chosen
