"""Find the cheapest table model that keeps a share of the accuracy, or of the user's own metric.

Each layer's candidates have a predicted harm. For any limit on its sum, an integer program gives the cheapest plan.
The search fits and validates a few of those, moving the limit toward the edge of the budget.
"""

import json
import logging
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from tabconv_pl.calibration.calibration import Calibration, calibrate
from tabconv_pl.config import OBJECTIVES, Search, TabConvConfig, as_config
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import fingerprint, no_grad_or_autocast, state_tensors
from tabconv_pl.network.record import record_of
from tabconv_pl.pipeline.conversion import Fitted, finish, fit
from tabconv_pl.pipeline.validation import ByMetric, Validation, validation_by
from tabconv_pl.plan.candidates import Candidates, Choice, limit_on_layers, of_whole_network
from tabconv_pl.plan.planners import every_candidate, plan_from_settings, require_pixel_layout
from tabconv_pl.report.metric import Metric
from tabconv_pl.storage.atomic import write_text
from tabconv_pl.storage.migrations import as_first_released, search_journal
from tabconv_pl.storage.progress import read_progress
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Data

log = logging.getLogger(__name__)

# The share lost is about scale × harm^power, for accuracy and for agreement. It only guides the next try.
LOSS_LAWS = {"accuracy": (0.33, 0.8), "agreement": (0.28, 0.5)}
DEFAULT_BUDGET = 0.98
AIM = 0.92  # of the allowed loss
LONGEST_STEP = 5
WORTH_A_TRIAL = 0.02  # of the cost


def search(
    model: nn.Module,
    data: Data,
    validation: Data,
    min_accuracy_ratio: float = DEFAULT_BUDGET,
    *,
    metric: Metric | None = None,
    max_loss: float | None = None,
    minimise: str = Search.minimise,
    max_r_s: float | None = Search.max_r_s,
    trials: int = Search.trials,
    config: str | TabConvConfig = "tables",
) -> nn.Module:
    """Return the cheapest table model found that keeps `min_accuracy_ratio` of the accuracy of `model`.

    If none does, it warns and returns the nearest. `evaluate(...).search` has every trial, and
    `evaluate(...).config["layers"]` the per-layer settings that rebuild the result.

    Args:
        model: Any network. It is left untouched.
        data: Calibration inputs, as for `tabularize`.
        validation: Other images. Without labels the budget is agreement with the original's predictions.
        min_accuracy_ratio: The budget. It must hold on the validation images with 95% confidence.
        metric: Your own score, as for `evaluate`. The budget is then of that, with no margin.
        max_loss: The most that the metric may lose, in its own units. It takes the place of the ratio.
        minimise: operations, latency or bytes.
        max_r_s: The most bytes, as a multiple of the original's. None lifts the cap.
        trials: The most conversions to try.
        config: The other settings. Its `layers` are not searched.
    """
    ratio = None if max_loss is not None and min_accuracy_ratio == DEFAULT_BUDGET else min_accuracy_ratio
    settings = Search(min_accuracy_ratio=ratio, minimise=minimise, max_r_s=max_r_s, trials=trials, max_loss=max_loss)
    if not settings.has_budget:
        raise TabConvError("search needs a budget. Pass min_accuracy_ratio, such as 0.98.")
    config = as_config(config)
    require_searchable(config, settings, metric)
    return search_calibrated(
        calibrate(model, data, config, holds_out=False), validation, config, settings, metric=metric
    )[0]


@dataclass(frozen=True)
class Trial(Choice):
    ratio: float
    lower_bound: float

    def to_dict(self) -> dict[str, Any]:
        """Reports call the predicted harm `damage`."""
        return {"damage" if key == "harm" else key: value for key, value in asdict(self).items()}


@no_grad_or_autocast()
def search_calibrated(
    calibration: Calibration,
    data: Data,
    config: TabConvConfig,
    settings: Search,
    folder: Path | None = None,
    retrains: bool = False,
    metric: Metric | None = None,
) -> tuple[nn.Module, Fitted, list[Trial]]:
    """With a `folder`, finished trials are kept there, and the same search continues from them."""
    require_searchable(config, settings, metric)
    limits = {"r_f": config.max_r_f, "r_s": min(filter(None, (config.max_r_s, settings.max_r_s)), default=None)}
    validation = (
        validation_by(calibration, data, config.cache)
        if metric is None
        else ByMetric(calibration, metric, data, config.cache)
    )
    facts = (as_first_released(config.to_dict()), settings, validation.digest, calibration.images.digest)
    name = fingerprint(state_tensors(calibration.probed.original), *facts, *filter(None, [settings.max_loss]))
    journal = folder and search_journal(folder, name)
    saved = (journal and read_progress(journal)) or []
    config = replace(config, max_r_f=None, max_r_s=None)
    plan = plan_from_settings(calibration.probed, config)
    candidates = every_candidate(calibration, config, plan, timed=settings.minimise == "latency")
    limits["r_f"] = limit_on_layers(calibration, limits["r_f"], candidates)
    trials = _Trials(settings, validation, [Trial(x.pop("damage"), **x) for x in ranks.agreed(saved)])
    fitted = None  # of the best trial
    while choice := trials.next(candidates, limits):
        tried = fit(calibration, candidates.plan_of(choice), fitted, retrains)
        trials.add(Trial(**vars(of_whole_network(calibration, choice)), **validation.score(tried.network)._asdict()))
        fitted = tried if trials.best is trials.done[-1] else fitted
        del tried
        if journal and ranks.owns(0):
            write_text(journal, json.dumps([trial.to_dict() for trial in trials.done]))
    best, fitted = trials.best, fitted or fit(calibration, candidates.plan_of(trials.best), None, retrains)
    tables = finish(calibration, fitted, replace(config, layers=best.layers))
    record_of(tables).search = trials.record()
    if not trials.meets(best) and ranks.owns(0):
        warnings.warn(trials.miss(), stacklevel=4)
    return tables, fitted, trials.done


def require_searchable(config: TabConvConfig, settings: Search, metric: Metric | None) -> None:
    if settings.max_loss is not None and metric is None:
        raise TabConvError("max_loss is in the units of a metric. Pass one, or use min_accuracy_ratio.")
    require_pixel_layout(config)
    if config.m:
        raise TabConvError(f"The search decides which layers stay exact, so it cannot mask M={config.m:g}. Use M=0.")


class _Trials:
    """Those that are done, and what to try next."""

    def __init__(self, settings: Search, validation: Validation, done: list[Trial]) -> None:
        self.settings, self.validation, self.done = settings, validation, done
        self.objective = OBJECTIVES[settings.minimise]
        self.budget = settings.min_accuracy_ratio or 1 - (settings.max_loss or 0) / validation.unit

    @property
    def best(self) -> Trial:
        meeting = [trial for trial in self.done if self.meets(trial)]
        return min(meeting, key=self._cost) if meeting else max(self.done, key=lambda trial: trial.lower_bound)

    def meets(self, trial: Trial) -> bool:
        return trial.lower_bound >= self.budget

    def add(self, trial: Trial) -> None:
        self.done.append(trial)
        words = "Trial %d: r_f %.3f, r_s %.3f, keeps %.4f (%.4f with the margin), which %s the budget."
        verdict = "meets" if self.meets(trial) else "misses"
        log.info(words, len(self.done), trial.r_f, trial.r_s, trial.ratio, trial.lower_bound, verdict)

    def next(self, candidates: Candidates, limits: dict[str, float | None]) -> Choice | None:
        """None once another trial has nothing to add."""
        if len(self.done) >= self.settings.trials:
            return None
        cheapest = candidates.best(self.objective, harm=self._harm_limit(), **limits)
        choice = cheapest or candidates.least_harmful(**limits)
        if any(trial.layers == choice.layers for trial in self.done):
            return None
        costs = [self._cost(trial) for trial in self.done if self.meets(trial)]
        cost = self._cost(of_whole_network(self.validation.calibration, choice))
        return None if costs and cost > (1 - WORTH_A_TRIAL) * min(costs) else choice

    def record(self) -> dict[str, Any]:
        ranked = sorted(self.done, key=self._cost)
        front = [trial.to_dict() | {"met": self.meets(trial), "chosen": trial is self.best} for trial in ranked]
        facts = {"measure": self.validation.measure, "validation_images": self.validation.images, "front": front}
        outcome = {"min_accuracy_ratio": self.budget, "met": self.meets(self.best), "loss": self._loss}
        return asdict(self.settings) | facts | outcome

    def miss(self) -> str:
        best, images = self.best, f"{self.validation.images:,} validation images"
        budget, nearest = self.settings.max_loss, f"loses {self._loss:.4g} on {images}. Raise"
        if budget is None:
            budget = self.budget
            nearest = f"keeps {best.ratio:.4f}, or {best.lower_bound:.4f} with the margin for {images}. Lower"
        return (
            f"No table model met the budget of {budget:g}. The nearest {nearest} the budget, or allow more "
            "validation images, trials or bytes."
        )

    @property
    def _loss(self) -> float:
        return (1 - self.best.ratio) * self.validation.unit

    def _harm_limit(self) -> float:
        outputs, aim = self.validation.calibration.outputs, AIM * max(1 - self.budget, 1e-3)
        scale, power = LOSS_LAWS.get(self.validation.measure, (0, 1))
        if not self.done:  # with no law, a preset's limit is the best guess
            return (aim / scale) ** (1 / power) if scale else outputs.limit
        last = self.done[-1]
        step = (aim / max(1 - last.lower_bound, 1e-4)) ** (1 / power)
        limit = max(last.harm, 1e-9) * min(max(step, 1 / LONGEST_STEP), LONGEST_STEP)
        low = max((trial.harm for trial in self.done if self.meets(trial)), default=0)
        high = min((trial.harm for trial in self.done if not self.meets(trial) and trial.harm > low), default=0)
        if low and high:  # stay well between the nearest trials on either side
            return min(max(limit, low**0.75 * high**0.25), low**0.25 * high**0.75)
        return limit

    def _cost(self, choice: Choice) -> float:
        return getattr(choice, self.objective)
