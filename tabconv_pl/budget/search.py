"""Find the cheapest table model that keeps a share of the accuracy.

Each layer's forms have an expected damage. For any limit on their sum, an integer program gives the cheapest
choice. The search converts and validates a few of those, moving the limit toward the edge of the budget.
"""

import json
import logging
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from tabconv_pl import ranks
from tabconv_pl.batches import Data
from tabconv_pl.budget.choice import Choice, choose_forms, least_harmful
from tabconv_pl.budget.forms import LayerForms, require_pixel_layout
from tabconv_pl.budget.validation import Validation
from tabconv_pl.calibration.calibration import Calibration
from tabconv_pl.config import OBJECTIVES, Search, TabConvConfig
from tabconv_pl.convert.tables import FittedTables, UnmaskedTables
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.blueprint import blueprint_of
from tabconv_pl.network.modules import fingerprint, plain_tensors
from tabconv_pl.storage.atomic import write_text

log = logging.getLogger(__name__)

# The share lost is about scale × damage^power, for accuracy and for agreement. It only guides the next try.
LOSS_LAWS = {True: (0.33, 0.8), False: (0.28, 0.5)}
AIM = 0.92  # of the allowed loss
LONGEST_STEP = 5
WORTH_A_TRIAL = 0.02  # of the cost


@dataclass(frozen=True)
class Trial(Choice):
    ratio: float
    lower_bound: float


def require_searchable(config: TabConvConfig) -> None:
    require_pixel_layout(config)
    if config.m:
        raise TabConvError(f"The search decides which layers stay exact, so it cannot mask M={config.m:g}. Use M=0.")


class Searcher:
    """With a `folder`, finished trials are kept there, and the same search continues from them."""

    @plain_tensors()
    def __init__(
        self,
        calibration: Calibration,
        validation: Data,
        config: TabConvConfig,
        settings: Search,
        folder: Path | None = None,
        keep_fits: bool = False,
    ) -> None:
        assert settings.min_accuracy_ratio is not None
        require_searchable(config)
        self.calibration, self.settings, self.keep_fits = calibration, settings, keep_fits
        self.budget, self.objective = settings.min_accuracy_ratio, OBJECTIVES[settings.minimise]
        self.config = replace(config, max_r_f=None, max_r_s=None)
        self.limits = {
            "r_f": config.max_r_f,
            "r_s": min(filter(None, (config.max_r_s, settings.max_r_s)), default=None),
        }
        self.forms = LayerForms(calibration, self.config, timed=self.objective == "latency")
        self.gentlest = least_harmful(self.forms, **self.limits)
        self.validation = Validation(calibration, validation, config.cache)
        facts = (config.to_dict(), settings, self.validation.digest, calibration.images.digest)
        self.journal = folder and folder / f"search-{fingerprint(calibration.probed.original, *facts)}.json"
        saved = json.loads(self.journal.read_text("utf-8")) if self.journal and self.journal.exists() else []
        self.trials = [Trial(**trial) for trial in ranks.agreed(saved)]

    @plain_tensors()
    def run(self) -> FittedTables:
        result = None
        while len(self.trials) < self.settings.trials and (choice := self._next()):
            converted = self._try(choice)
            result = converted if self._best() is self.trials[-1] else result
        best = self._best()
        result = result or self._convert(best)
        blueprint_of(result.tables).search = self._record(best)
        if not self._meets(best) and ranks.owns(0):
            warnings.warn(
                f"No table model met the budget of {self.budget:g}. The nearest keeps {best.ratio:.4f}, or "
                f"{best.lower_bound:.4f} with the margin for {self.validation.images:,} validation images. Lower the "
                "budget, or allow more validation images, trials or bytes.",
                stacklevel=4,
            )
        return result

    def _try(self, choice: Choice) -> FittedTables:
        converted = self._convert(choice)
        trial = Trial(**asdict(choice), **asdict(self.validation.score(converted.tables)))
        self.trials.append(trial)
        if self.journal and ranks.owns(0):
            write_text(self.journal, json.dumps([asdict(trial) for trial in self.trials]))
        log.info(
            "Trial %d: r_f %.3f, r_s %.3f, keeps %.4f (%.4f with the margin), which %s the budget.",
            len(self.trials),
            trial.r_f,
            trial.r_s,
            trial.ratio,
            trial.lower_bound,
            "meets" if self._meets(trial) else "misses",
        )
        return converted

    def _convert(self, choice: Choice) -> FittedTables:
        config = replace(self.config, layers=choice.layers)
        return UnmaskedTables(self.calibration, config, self.keep_fits).masked(config)

    def _next(self) -> Choice | None:
        """None once another trial has nothing to add."""
        choice = choose_forms(self.forms, self.objective, damage=self._damage_limit(), **self.limits) or self.gentlest
        if any(trial.layers == choice.layers for trial in self.trials):
            return None
        costs = [self._cost(trial) for trial in self.trials if self._meets(trial)]
        return None if costs and self._cost(choice) > (1 - WORTH_A_TRIAL) * min(costs) else choice

    def _damage_limit(self) -> float:
        (scale, power), aim = LOSS_LAWS[self.validation.labelled], AIM * max(1 - self.budget, 1e-3)
        if not self.trials:
            return (aim / scale) ** (1 / power)
        last = self.trials[-1]
        step = (aim / max(1 - last.lower_bound, 1e-4)) ** (1 / power)
        limit = max(last.damage, 1e-9) * min(max(step, 1 / LONGEST_STEP), LONGEST_STEP)
        low = max((trial.damage for trial in self.trials if self._meets(trial)), default=0)
        high = min((trial.damage for trial in self.trials if not self._meets(trial) and trial.damage > low), default=0)
        if low and high:  # stay well between the nearest trials on either side
            return min(max(limit, low**0.75 * high**0.25), low**0.25 * high**0.75)
        return limit

    def _best(self) -> Trial:
        meeting = [trial for trial in self.trials if self._meets(trial)]
        return min(meeting, key=self._cost) if meeting else max(self.trials, key=lambda trial: trial.lower_bound)

    def _meets(self, trial: Trial) -> bool:
        return trial.lower_bound >= self.budget

    def _cost(self, choice: Choice) -> float:
        return getattr(choice, self.objective)

    def _record(self, best: Trial) -> dict[str, Any]:
        front = [asdict(trial) | {"met": self._meets(trial), "chosen": trial is best} for trial in self.trials]
        return asdict(self.settings) | {
            "met": self._meets(best),
            "measure": "accuracy" if self.validation.labelled else "agreement",
            "validation_images": self.validation.images,
            "front": sorted(front, key=lambda x: x[self.objective]),
        }
