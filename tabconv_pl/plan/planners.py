"""Ways to make a plan: from the settings alone, and then by choosing among candidates where they leave that open."""

import logging
from dataclasses import replace

from tabconv_pl.calibration.calibration import Calibration, ProbedNetwork
from tabconv_pl.config import DEFAULT_K, DEFAULT_V, TabConvConfig
from tabconv_pl.config.overrides import EXACT, INT8, of_tables
from tabconv_pl.errors import TabConvError
from tabconv_pl.kinds import Exact, Int8, Kind, Plan, Reason, Table
from tabconv_pl.layers import Layout
from tabconv_pl.layers.entries import BYTE_SUM_GROUPS
from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.plan.candidates import Candidate, Candidates, OpenLayer, gather, limit_on_layers

log = logging.getLogger(__name__)

SHAPES = [(v, k) for v in (1, 2, 3, 4, 8, 16) for k in (4, 8, 16, 32, 64)]
# Where encoding is a lookup, a larger K costs only bytes.
FINE_SHAPES = [(1, k) for k in (8, 12, 16, 20, 24, 32, 48, 64)]
FINE_SHAPES += [(2, k) for k in (12, 16, 20, 24, 32, 48, 64, 96, 128, 192, 256)]
QUICK_SHAPES = [*FINE_SHAPES, *((4, k) for k in (16, 32, 64, 128, 256))]
PLAIN = {"v": DEFAULT_V, "k": DEFAULT_K}

# What the default preset may spend. The second limit on bytes applies where the first would cost more than this KL.
DEFAULT_R_F, DEFAULT_R_S, HARMLESS = 0.24, (2.95, 3.9), 0.04
BEYOND_PLAIN = {"r_f": 1.15, "r_s": 1.25}  # times what the plain tables need, for networks in which that is more
SCALAR_IF_QUICKER = 2 / 3  # V = 1 is no product quantisation, so for speed it must take no more than this of the time
MOST_GROWTH = 2.25  # of the harm, so errors grow by half: where outputs vary little, the limit alone allows too much
SOLVER_SLACK = 1e-4
SPEED_IS_WORTH = 0.005  # the KL that the tables of `fastest` may be expected to add to that of int8
CLEARLY_QUICKER = 0.8  # of the time of int8; the cycles are no more exact than that


@no_grad_or_autocast()
def make_plan(calibration: Calibration, config: TabConvConfig) -> Plan:
    plan = plan_from_settings(calibration.probed, config)
    tables = [name for name, kind in plan.items() if isinstance(kind, Table)]
    if config.max_r_f or config.max_r_s:
        if config.m:
            log.info("The limits hold before masking, which adds operations.")
        candidates = every_candidate(calibration, config, plan)
        r_f = limit_on_layers(calibration, config.max_r_f, candidates)
        plan = candidates.plan_of(candidates.least_harmful(r_f=r_f, r_s=config.max_r_s))
    elif config.tune_for_batch:
        candidates = gather(calibration, config, plan, tables, _int8_or_quicker, timed=True)
        choice = candidates.best("latency", harm=min(SPEED_IS_WORTH, calibration.outputs.limit / 8))
        plan = candidates.plan_of(choice) if choice else plan
    elif config.chooses_shapes and tables:
        candidates = gather(calibration, config, plan, tables, _fine_tables, timed=True)
        limit = (config.tolerance or 1) * calibration.outputs.limit
        plan = _within_default_limits(candidates, limit, config.harm_for_speed)
    if all(isinstance(kind, Exact) for kind in plan.values()):
        log.warning("Every layer stays exact: %s.", "; ".join(f"{name}: {x.reason}" for name, x in plan.items()))
    return plan


def plan_from_settings(probed: ProbedNetwork, config: TabConvConfig) -> Plan:
    """It needs no images, so it can refuse impossible settings before hours of training."""
    own = config.settings_by_layer(probed.found.layers)
    shapes = dict.fromkeys(probed.convertible, config) | {name: config.changed(of_tables(x)) for name, x in own.items()}
    plan: Plan = {name: Exact(probed.obstacles.get(name)) for name in probed.found.layers}
    plan |= {name: _as_set(probed, name, shapes[name], own.get(name, {})) for name in probed.convertible}
    wide = [x for x in plan.values() if not isinstance(x, Exact) or x.reason in (Reason.COSTS_MORE, Reason.GROUPED)]
    if not wide and (narrow := [name for name, x in plan.items() if x.reason is Reason.TOO_NARROW]):
        widths = {name: Layout.of(probed.layer(name).module, shapes[name].layout).width for name in narrow}
        widest, shape = max(widths.values()), shapes[max(widths, key=widths.__getitem__)]
        symbol, least = ("S", shape.s) if shape.s else ("V", shape.v)
        raise TabConvError(
            f"{symbol}={least} is impossible: in the {config.layout} layout no layer has more than {widest} values "
            f"to split. Use {symbol}={widest} or less."
        )
    return plan


def every_candidate(calibration: Calibration, config: TabConvConfig, plan: Plan, timed: bool = False) -> Candidates:
    """For limits on cost and for the search: any layer may stay exact, or become any table that saves something."""
    require_pixel_layout(config)

    def exact_or_any_table(layer: OpenLayer) -> list[Candidate]:
        free_zero = config.make_encoder().free_zero
        # Byte sums make some entries quicker than others, but not in a table whose zeros are skipped.
        widths = dict.fromkeys([config.entries, *(BYTE_SUM_GROUPS if timed and not free_zero else ())])
        tables = [shape | {"entries": x} for shape in layer.possible(SHAPES + FINE_SHAPES * free_zero) for x in widths]
        return [layer.exact(Reason.WITHIN_LIMITS), *map(layer.table, tables)]

    return gather(calibration, config, plan, calibration.probed.convertible, exact_or_any_table, timed)


def require_pixel_layout(config: TabConvConfig) -> None:
    if config.layout != "pixel":
        raise TabConvError("Choosing each layer's V and K needs the pixel layout. Use the preset tables.")


def _as_set(probed: ProbedNetwork, name: str, config: TabConvConfig, own: dict[str, object]) -> Kind:
    """A layer that `layers` names outright has `exact: false` among its `own` settings, which overrules the config."""
    layer, running, named = probed.layer(name), probed.running, EXACT in own
    table = Table.of(layer, config, name == running[-1])
    if own.get(EXACT):
        return Exact(Reason.SETTING)
    if own.get(INT8):
        return Int8.of(layer, config, Reason.SETTING) or Exact(Reason.NO_INT8)
    if not named and config.exact_ends and name in (running[0], running[-1]):
        reason = Reason.FIRST if name == running[0] else Reason.LAST
    elif table.layout.width < (config.s or config.v or 1):
        reason = Reason.TOO_NARROW
    elif not named and config.exact_if_cheaper and table.cost(layer).operations >= Exact().cost(layer).operations:
        reason = Reason.GROUPED if layer.groups > 1 else Reason.COSTS_MORE
    else:
        return table
    return (Int8.of(layer, config, reason) if own.get(INT8, config.int8) else None) or Exact(reason)


def _fine_tables(layer: OpenLayer) -> list[Candidate]:
    """The plain table is always there, and comes first. Unless it can be measured, it counts as the worst."""
    tables = [layer.table(shape) for shape in layer.possible(FINE_SHAPES)]
    plain = PLAIN | ({"v": 1} if layer.rows.shape[1] % DEFAULT_V else {})  # the engine has no subspace with a gap
    worst = replace(layer.unmeasured(plain), harm=max((x.harm for x in tables), default=0))
    tables.insert(0, next((x for x in tables if x.settings == plain), worst))
    return [replace(x, latency=x.latency / SCALAR_IF_QUICKER) if x.settings["v"] == 1 else x for x in tables]


def _within_default_limits(candidates: Candidates, limit: float, harm_for_speed: float) -> Plan:
    """The quickest tables that do little more harm than the least harmful, in no larger a file, within the `limit`."""
    plain = {key: sum(getattr(own[0], key) for own in candidates.of.values()) for key in BEYOND_PLAIN}
    least = {key: candidates.fixed[key] + more * plain[key] + SOLVER_SLACK for key, more in BEYOND_PLAIN.items()}
    for r_s in DEFAULT_R_S:
        limits = {"r_f": max(DEFAULT_R_F, least["r_f"]), "r_s": max(r_s, least["r_s"])}
        if (choice := candidates.least_harmful(**limits)).harm <= HARMLESS:
            break
    if harm_for_speed:
        limits["prototype_values"] = sum(x.prototype_values for x in candidates.chosen(choice).values())
        harm = min(choice.harm + harm_for_speed * limit, MOST_GROWTH * choice.harm, limit)
        choice = candidates.best("latency", harm=harm or SOLVER_SLACK * limit, **limits) or choice
    log.debug("V and K are chosen for r_f %.3f, r_s %.2f and a KL of %.3f.", choice.r_f, choice.r_s, choice.harm)
    return candidates.plan_of(choice)


def _int8_or_quicker(layer: OpenLayer) -> list[Candidate]:
    """Int8 with the ranges that the target runs quicker, and the tables that clearly beat that."""
    kinds = [Int8.of(layer.probed, layer.config, Reason.QUICKER, narrow) for narrow in (None, True)]
    if not (timed := [layer.candidate(kind, INT8, density=layer.density(2)) for kind in kinds if kind]):
        return [layer.exact(Reason.NO_INT8)]
    int8 = min(timed, key=lambda x: x.latency)
    if layer.signed and layer.rows.min() >= 0:  # a table would learn that there are no negative inputs
        return [int8]
    tables = (layer.unmeasured(shape, layer.density(shape["v"])) for shape in layer.possible(QUICK_SHAPES))
    quicker = [x for x in tables if x.latency < CLEARLY_QUICKER * int8.latency]
    return [int8, *(replace(layer.table(x.settings), latency=x.latency) for x in quicker)]
