"""The kinds that each layer could take, with their costs and predicted harm, and the best choice among them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress
from typing import Any

import numpy as np
from torch import Tensor

from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.calibration.sensitivity import InputGradient, input_gradients
from tabconv_pl.calibration.statistics import seed_for
from tabconv_pl.config import TabConvConfig
from tabconv_pl.config.overrides import of_tables
from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels.graph import native
from tabconv_pl.kinds import Exact, Kind, Plan, Reason, Table
from tabconv_pl.kinds.base import costs_on
from tabconv_pl.layers.layout import BLOCK
from tabconv_pl.network.checks import Obstacle
from tabconv_pl.network.modules import stored_bytes
from tabconv_pl.plan.harm_model import HarmModel
from tabconv_pl.runtime.backends import target_named
from tabconv_pl.support import ranks
from tabconv_pl.support.console import without_lines
from tabconv_pl.support.progress import track

log = logging.getLogger(__name__)

SAMPLE_ROWS = 6144  # half to fit on, half to measure on
DENSITY_MARGIN = 1.02  # other images have other zeros, and `max_r_f` is to hold on them too
LARGEST_R_S = 8  # of one table
SOLVERS_DEBUG_LINES = b"Highs"  # it prints them whatever its options say


@dataclass(frozen=True)
class Figures:
    """What is predicted of a layer or of a network. The three costs are shares of the original layers'."""

    harm: float  # the divergence that it adds
    r_f: float
    r_s: float
    latency: float


@dataclass(frozen=True)
class Candidate(Figures):
    kind: Kind
    settings: Any  # what stands for it in `TabConvConfig.layers`

    @property
    def prototype_values(self) -> int:
        """All that a compact file of one table holds more than that of another."""
        return self.kind.k * self.kind.layout.width if isinstance(self.kind, Table) else 0


@dataclass(frozen=True)
class Choice(Figures):
    layers: dict[str, Any]  # the settings of each layer's candidate


@dataclass(frozen=True)
class Candidates:
    plan: Plan  # it holds for the layers that have no candidates
    of: dict[str, list[Candidate]]
    fixed: dict[str, float]  # the figures that no choice changes

    def plan_of(self, choice: Choice) -> Plan:
        return self.plan | {name: x.kind for name, x in self.chosen(choice).items()}

    def chosen(self, choice: Choice) -> dict[str, Candidate]:
        return {name: next(x for x in own if x.settings == choice.layers[name]) for name, own in self.of.items()}

    def least_harmful(self, **limits: float | None) -> Choice:
        if choice := self.best("harm", **limits):
            return choice
        least = {key: self.best(key) for key, limit in limits.items() if limit is not None}
        if not all(least.values()) or not least:
            raise TabConvError("No layer of this network would be cheaper as a table. Leave it as it is.")
        raise TabConvError(
            f"No choice of V and K meets {' and '.join(f'max_{key}={limits[key]:g}' for key in least)}: this network "
            f"needs {' and '.join(f'{key} ≥ {getattr(x, key):.3f}' for key, x in least.items())} at the least. "
            "Raise the limit."
        )

    def best(self, minimise: str, **limits: float | None) -> Choice | None:
        """A knapsack with several limits, as an integer program. At least one layer must be converted."""
        from scipy.optimize import LinearConstraint, milp  # takes a second to import

        if not (flat := [(name, x) for name, own in self.of.items() for x in own]):
            return None
        values = {key: np.array([getattr(x, key) for _, x in flat]) for key in (*self.fixed, *limits)}
        constraints = [
            LinearConstraint(np.array([[owner == name for owner, _ in flat] for name in self.of], float), 1, 1),
            LinearConstraint(np.array([not isinstance(x.kind, Exact) for _, x in flat], float), lb=1),
        ]
        # Each limit is scaled to 1, and lowered by more than the solver's tolerance.
        given = ((key, limit) for key, limit in limits.items() if limit)
        constraints += [LinearConstraint(values[key] / x, ub=1 - 1e-5 - self.fixed.get(key, 0) / x) for key, x in given]
        cost = values[minimise] * 100 / max(values[minimise].mean(), 1e-30)
        with without_lines(SOLVERS_DEBUG_LINES):
            solution = milp(
                cost, constraints=constraints, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 2e-3}
            ).x
        if solution is None:
            return ranks.agreed(None)
        figures = {key: fixed + float(values[key][solution > 0.5].sum()) for key, fixed in self.fixed.items()}
        layers = {name: x.settings for name, x in compress(flat, solution > 0.5)}
        return ranks.agreed(Choice(**figures, layers=layers))  # each rank has predicted the harm on a batch of its own


@dataclass
class OpenLayer:
    """A layer whose kind is still to be chosen. Its candidates' latencies are in cycles."""

    calibration: Calibration
    config: TabConvConfig
    name: str
    rows: Tensor  # [N, C_in], a sample of its inputs
    sensitivity: Tensor | None
    gradient: InputGradient | None
    timed: bool

    def __post_init__(self) -> None:
        self.probed, self.density = self.calibration.probed.layer(self.name), cache(self._density)
        self._whole = _dense_operations(self.calibration), self.calibration.probed.bytes
        target = self.timed and target_named(self.config.target)
        self.signed = self.name not in self.calibration.probed.never_negative
        self._costs = target and costs_on(target, self.probed, self.config.tune_for_batch or native().USUAL_BATCH)

    def candidate(self, kind: Kind, settings: Any, harm: float = 0.0, density: float = 1.0) -> Candidate:
        operations, size, _ = kind.cost(self.probed, min(DENSITY_MARGIN * density, 1))
        cycles = kind.cycles(self._costs, self.probed, density, self.signed) if self._costs else operations
        return Candidate(harm, operations / self._whole[0], size / self._whole[1], cycles * self.timed, kind, settings)

    def exact(self, reason: Reason | Obstacle | None = None) -> Candidate:
        return self.candidate(Exact(reason), Exact.name)

    def table(self, settings: dict[str, Any]) -> Candidate:
        kind = self._table(settings)
        return self.candidate(kind, settings, *self.harm_model.predict(settings["v"], kind.k, kind.entries))

    def unmeasured(self, settings: dict[str, Any], density: float = 1.0) -> Candidate:
        return self.candidate(self._table(settings), settings, density=density)

    def possible(self, shapes: list[tuple[int, int]]) -> list[dict[str, Any]]:
        """Those V and K that the engine can fuse, that the sample can fit, and that save something."""
        exact, width, fine, found = self.exact(), self.rows.shape[1], self.config.make_encoder().free_zero, []
        for v, k in dict.fromkeys(shapes):
            if width % v == 0 and (BLOCK % v == 0 or width == v) and 4 * k <= len(self.rows):
                table = self.unmeasured({"v": v, "k": k})
                if (table.r_f < exact.r_f or table.r_s < exact.r_s) and not (fine and table.r_s > LARGEST_R_S):
                    found.append(table.settings)
        return found

    def _table(self, settings: dict[str, Any]) -> Table:
        return Table.of(self.probed, self.config.changed(settings), self.name == self.calibration.probed.running[-1])

    def _density(self, v: int) -> float:
        """The share of the groups of `v` neighbouring channels that are not all zero."""
        groups = self.rows[:, : self.rows.shape[1] // v * v].unflatten(1, (-1, v))
        return float(groups.any(2).float().mean().nan_to_num(1))

    @cached_property
    def harm_model(self) -> HarmModel:
        clues = self.rows, self.sensitivity, self.gradient
        return HarmModel(self.probed.module, *clues, self.config, seed_for(self.config.seed, self.name))


Offer = Callable[[OpenLayer], list[Candidate]]


def gather(
    calibration: Calibration, config: TabConvConfig, plan: Plan, names: list[str], offer: Offer, timed: bool = False
) -> Candidates:
    """What `offer` gives for these layers. One that `config.layers` has settings for keeps its kind."""
    probed, pinned, of, exact_cycles = calibration.probed, config.settings_by_layer(list(plan)), {}, 0.0
    if timed and not target_named(config.target):
        log.warning("Without the native module no processor's cycles are known, so operations count in their place.")
    rows, sensitivities = calibration.input_samples(names, SAMPLE_ROWS), calibration.sensitivities
    gradients = input_gradients(probed.original, calibration.outputs, names, calibration.images.fitting[0], config.seed)
    for name in track(names, "Trying V and K"):
        measured = rows.pop(name), sensitivities.get(name), gradients.pop(name, None)
        layer, kind = OpenLayer(calibration, config, name, *measured, timed), plan[name]
        if name in pinned:
            of[name] = [layer.candidate(kind, of_tables(pinned[name]) if isinstance(kind, Table) else kind.name)]
        else:
            of[name] = offer(layer)
        exact_cycles += layer.exact().latency
    of = {name: [replace(x, latency=x.latency / (exact_cycles or 1)) for x in own] for name, own in of.items()}
    others = {name: plan[name].cost(probed.layer(name)) for name in probed.running if name not in of}
    size = stored_bytes(probed.original) + sum(cost.bytes for cost in others.values())
    size -= sum(stored_bytes(probed.layer(name).module) for name in probed.running)
    r_f = sum(cost.operations for cost in others.values()) / _dense_operations(calibration)
    return Candidates(plan, of, {"harm": 0.0, "latency": 0.0, "r_f": r_f, "r_s": size / probed.bytes})


def limit_on_layers(calibration: Calibration, max_r_f: float | None, candidates: Candidates) -> float | None:
    """What a limit on the whole network leaves to its convolutions and linear layers, as a share of their own work."""
    if not max_r_f or not (others := calibration.probed.other_operations / _dense_operations(calibration)):
        return max_r_f
    if (limit := max_r_f * (1 + others) - others) > 0 and candidates.best("harm", r_f=limit):
        return limit
    log.warning(
        "%.0f%% of the network's operations are in no convolution or linear layer, and stay as they are. So it cannot "
        "meet max_r_f=%g as a whole, and that limit is applied to those layers alone.",
        100 * others / (1 + others),
        max_r_f,
    )
    return max_r_f


def of_whole_network(calibration: Calibration, choice: Choice) -> Choice:
    """With the operations outside the layers in its `r_f`."""
    others = calibration.probed.other_operations / _dense_operations(calibration)
    return replace(choice, r_f=(choice.r_f + others) / (1 + others))


def _dense_operations(calibration: Calibration) -> int:
    return sum(Exact().cost(calibration.probed.layer(name)).operations for name in calibration.probed.running)
