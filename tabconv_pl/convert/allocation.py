"""Pick one option for each layer: a knapsack with several limits, solved as an integer program."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert.calibration import Calibration
from tabconv_pl.convert.options import Option, Options
from tabconv_pl.convert.quickest import QuickOptions
from tabconv_pl.errors import TabConvError

log = logging.getLogger(__name__)

SOLVER_SLACK = 1e-4
# What the default preset may spend. The second limit on bytes applies where the first would cost more than this KL.
DEFAULT_R_F, DEFAULT_R_S, HARMLESS = 0.24, (2.95, 3.9), 0.04
SPEED_IS_WORTH = 0.005  # the KL that the tables of `fastest` may be expected to add to that of int8
BEYOND_PLAIN = {"r_f": 1.15, "r_s": 1.25}  # times what V=2, K=16 needs, for networks in which that is more


@dataclass(frozen=True)
class Allocation:
    """The value of `TabConvConfig.layers`, and what is expected of the whole network with it."""

    layers: dict[str, Any]
    damage: float
    r_f: float
    r_s: float
    latency: float


def within_limits(calibration: Calibration, config: TabConvConfig) -> TabConvConfig:
    """The config with the least harmful per-layer settings within `max_r_f` and `max_r_s`, or our own limits."""
    if config.max_r_f is None and config.max_r_s is None:
        if config.tune_for_batch:
            return _with_quickest_forms(calibration, config)
        return _with_chosen_shapes(calibration, config) if config.chooses_shapes else config
    layers = least_harmful(Options(calibration, config), r_f=config.max_r_f, r_s=config.max_r_s).layers
    return replace(config, layers=layers, max_r_f=None, max_r_s=None)


def _with_chosen_shapes(calibration: Calibration, config: TabConvConfig) -> TabConvConfig:
    options = Options(calibration, config, as_planned=True)
    if not options.of:
        return config
    plain = {key: sum(getattr(own[0], key) for own in options.of.values()) for key in BEYOND_PLAIN}
    least_r_f = options.fixed_r_f + BEYOND_PLAIN["r_f"] * plain["r_f"] + SOLVER_SLACK
    least_r_s = options.fixed_r_s + BEYOND_PLAIN["r_s"] * plain["r_s"] + SOLVER_SLACK
    for r_s in DEFAULT_R_S:
        allocation = least_harmful(options, r_f=max(DEFAULT_R_F, least_r_f), r_s=max(r_s, least_r_s))
        if allocation.damage <= HARMLESS:
            break
    log.debug(
        "V and K are chosen for r_f %.3f, r_s %.2f and a KL of %.3f.", allocation.r_f, allocation.r_s, allocation.damage
    )
    return replace(config, layers=(config.layers or {}) | allocation.layers)


def _with_quickest_forms(calibration: Calibration, config: TabConvConfig) -> TabConvConfig:
    allocation = allocate(QuickOptions(calibration, config), "latency", damage=SPEED_IS_WORTH)
    return replace(config, layers=(config.layers or {}) | allocation.layers) if allocation else config


def least_harmful(options: Options, **limits: float | None) -> Allocation:
    if allocation := allocate(options, "damage", **limits):
        return allocation
    least = {key: allocate(options, key) for key, limit in limits.items() if limit is not None}
    if not all(least.values()) or not least:
        raise TabConvError("No layer of this network would be cheaper as a table. Leave it as it is.")
    raise TabConvError(
        f"No choice of V and K meets {' and '.join(f'max_{key}={limits[key]:g}' for key in least)}: this network needs "
        f"{' and '.join(f'{key} ≥ {getattr(x, key):.3f}' for key, x in least.items())} at the least. Raise the limit."
    )


def allocate(options: Options, minimise: str, **limits: float | None) -> Allocation | None:
    """The best allocation that has a table, or None if none is within the limits. All names are its fields."""
    from scipy.optimize import LinearConstraint, milp  # takes a second to import

    flat: list[tuple[str, Option]] = [(name, option) for name, own in options.of.items() for option in own]
    if not flat:
        return None
    fixed = {"damage": 0.0, "latency": 0.0, "r_f": options.fixed_r_f, "r_s": options.fixed_r_s}
    values = {key: np.array([getattr(option, key) for _, option in flat]) for key in fixed}
    constraints = [
        LinearConstraint(np.array([[owner == name for owner, _ in flat] for name in options.of], float), 1, 1),
        LinearConstraint(np.array([not option.exact for _, option in flat], float), lb=1),
    ]
    # Each limit is scaled to 1, and lowered by more than the solver's tolerance.
    constraints += [
        LinearConstraint(values[key] / limit, ub=1 - 1e-5 - fixed[key] / limit)
        for key, limit in limits.items()
        if limit
    ]
    cost = values[minimise] * 100 / max(values[minimise].mean(), 1e-30)
    solution = milp(cost, constraints=constraints, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 2e-3}).x
    if solution is None:
        return None
    chosen = solution > 0.5
    layers = {name: option.settings for (name, option), taken in zip(flat, chosen, strict=True) if taken}
    return Allocation(layers, **{key: fixed[key] + float(values[key][chosen].sum()) for key in fixed})
