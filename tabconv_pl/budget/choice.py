"""Pick one form for each layer: a knapsack with several limits, solved as an integer program."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tabconv_pl.budget.forms import Form, LayerForms
from tabconv_pl.budget.quickest import QuickForms
from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.config import TabConvConfig
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import plain_tensors

log = logging.getLogger(__name__)

SOLVER_SLACK = 1e-4
# What the default preset may spend. The second limit on bytes applies where the first would cost more than this KL.
DEFAULT_R_F, DEFAULT_R_S, HARMLESS = 0.24, (2.95, 3.9), 0.04
SPEED_IS_WORTH = 0.005  # the KL that the tables of `fastest` may be expected to add to that of int8
BEYOND_PLAIN = {"r_f": 1.15, "r_s": 1.25}  # times what V=2, K=16 needs, for networks in which that is more


@dataclass(frozen=True)
class Choice:
    """The value of `TabConvConfig.layers`, and what is expected of the whole network with it."""

    layers: dict[str, Any]
    damage: float
    r_f: float
    r_s: float
    latency: float


@plain_tensors()
def within_limits(calibration: Calibration, config: TabConvConfig) -> TabConvConfig:
    """The config with the least harmful per-layer settings within `max_r_f` and `max_r_s`, or our own limits."""
    if config.max_r_f is None and config.max_r_s is None:
        if config.tune_for_batch:
            return _with_quickest_forms(calibration, config)
        return _with_chosen_shapes(calibration, config) if config.chooses_shapes else config
    forms = LayerForms(calibration, config)
    if config.m:
        log.info("The limits hold before masking, which adds operations.")
    layers = least_harmful(forms, r_f=config.max_r_f, r_s=config.max_r_s).layers
    return replace(config, layers=layers, max_r_f=None, max_r_s=None)


def _with_chosen_shapes(calibration: Calibration, config: TabConvConfig) -> TabConvConfig:
    forms = LayerForms(calibration, config, as_planned=True)
    if not forms.of:
        return config
    plain = {key: sum(getattr(own[0], key) for own in forms.of.values()) for key in BEYOND_PLAIN}
    least_r_f = forms.fixed_r_f + BEYOND_PLAIN["r_f"] * plain["r_f"] + SOLVER_SLACK
    least_r_s = forms.fixed_r_s + BEYOND_PLAIN["r_s"] * plain["r_s"] + SOLVER_SLACK
    for r_s in DEFAULT_R_S:
        choice = least_harmful(forms, r_f=max(DEFAULT_R_F, least_r_f), r_s=max(r_s, least_r_s))
        if choice.damage <= HARMLESS:
            break
    log.debug("V and K are chosen for r_f %.3f, r_s %.2f and a KL of %.3f.", choice.r_f, choice.r_s, choice.damage)
    return replace(config, layers=(config.layers or {}) | choice.layers)


def _with_quickest_forms(calibration: Calibration, config: TabConvConfig) -> TabConvConfig:
    choice = choose_forms(QuickForms(calibration, config), "latency", damage=SPEED_IS_WORTH)
    return replace(config, layers=(config.layers or {}) | choice.layers) if choice else config


def least_harmful(forms: LayerForms, **limits: float | None) -> Choice:
    if choice := choose_forms(forms, "damage", **limits):
        return choice
    least = {key: choose_forms(forms, key) for key, limit in limits.items() if limit is not None}
    if not all(least.values()) or not least:
        raise TabConvError("No layer of this network would be cheaper as a table. Leave it as it is.")
    raise TabConvError(
        f"No choice of V and K meets {' and '.join(f'max_{key}={limits[key]:g}' for key in least)}: this network needs "
        f"{' and '.join(f'{key} ≥ {getattr(x, key):.3f}' for key, x in least.items())} at the least. Raise the limit."
    )


def choose_forms(forms: LayerForms, minimise: str, **limits: float | None) -> Choice | None:
    """The best choice that has a table, or None if none is within the limits. All names are its fields."""
    from scipy.optimize import LinearConstraint, milp  # takes a second to import

    flat: list[tuple[str, Form]] = [(name, form) for name, own in forms.of.items() for form in own]
    if not flat:
        return None
    fixed = {"damage": 0.0, "latency": 0.0, "r_f": forms.fixed_r_f, "r_s": forms.fixed_r_s}
    values = {key: np.array([getattr(form, key) for _, form in flat]) for key in fixed}
    constraints = [
        LinearConstraint(np.array([[owner == name for owner, _ in flat] for name in forms.of], float), 1, 1),
        LinearConstraint(np.array([not form.exact for _, form in flat], float), lb=1),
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
    layers = {name: form.settings for (name, form), taken in zip(flat, chosen, strict=True) if taken}
    return Choice(layers, **{key: fixed[key] + float(values[key][chosen].sum()) for key in fixed})
