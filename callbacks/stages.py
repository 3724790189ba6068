"""The stages from a trained network to its table model, each announced, scored and logged."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from torch import nn

from tabconv_pl import TabConvConfig, evaluate
from tabconv_pl.calibration.calibration import Calibration, calibrate
from tabconv_pl.config import Retraining, Search
from tabconv_pl.kinds import Reason, Table
from tabconv_pl.network.record import record_of
from tabconv_pl.pipeline.budget import search_calibrated
from tabconv_pl.pipeline.conversion import Fitted, checked, finish, fit, with_masking
from tabconv_pl.plan.planners import make_plan
from tabconv_pl.report.metric import Metric
from tabconv_pl.report.results import Stage
from tabconv_pl.retrain.network import UNMEASURED
from tabconv_pl.storage.migrations import began_in_order
from tabconv_pl.support import ranks

from .loaders import Loaders
from .logs import RunLog
from .retraining import Retrainer

log = logging.getLogger("tabconv_pl.callbacks")


class Stages:
    """Only a run that masks or retrains is scored between its stages, so that a plain conversion stays quick."""

    def __init__(
        self, loaders: Loaders, network: str, run_log: RunLog, checkpoints: Path | None, metric: Metric | None
    ) -> None:
        self.trainer, self.loaders, self.run_log, self.checkpoints = loaders.trainer, loaders, run_log, checkpoints
        self._name, self._network = network, loaders.module.get_submodule(network)
        self.validation, self.metric = loaders.validation(), metric
        self.scored: list[Stage] = []
        self.seconds = 0.0  # of the stages themselves, without their scoring
        self._harms: dict[str, float] = {}

    def run(self, config: TabConvConfig, retraining: Retraining, search: Search) -> nn.Module:
        retrains = retraining.epochs > 0 and (self.validation is not None or retraining.takes_own_steps)
        network, self._scoring = self._network, retrains or config.m > 0
        searches = search.has_budget and self.validation is not None
        resumable = self.checkpoints if retrains or searches else None
        if in_order := ranks.agreed(resumable is not None and began_in_order(resumable)):
            self._say("An earlier release began this run, so it goes on with the first images and no upgrades.")
        with self._timed("Collecting activations"):
            calibration = calibrate(network, self.loaders.calibration(), config, not (searches or in_order), in_order)
        collected = self._latest
        if searches:
            tables, fitted = self._searched(calibration, config, search, retrains)
        else:
            tables, fitted = self._fitted(calibration, config, retrains, not in_order)
        counts = {"masked_layers": _masked_count(fitted), "table_layers": _table_count(fitted), "seconds": self.seconds}
        self.run_log.write({f"conversion/{key}": value for key, value in counts.items()})
        if self.scored:
            self.scored[0] = replace(self.scored[0], seconds=collected)
        tables = self._retrained(tables, fitted, calibration, config, retraining) if retrains else tables
        record_of(tables).unmasked_harms = record_of(tables).unmasked_harms or self._harms
        return tables

    def _fitted(
        self, calibration: Calibration, config: TabConvConfig, retrains: bool, checks: bool
    ) -> tuple[nn.Module, Fitted]:
        with self._timed("Fitting prototypes and swapping in tables"):
            fitted = fit(calibration, make_plan(calibration, config), None, retrains)
            fitted = checked(calibration, fitted, config, retrains) if checks and not config.m else fitted
            tables = finish(calibration, fitted, config)
        self._score("Tables", f"{_table_count(fitted)} layers, {config.make_encoder().title}", tables)
        if config.m:
            with self._timed("Masking"):
                fitted, scores = with_masking(calibration, fitted, config, retrains)
                fitted = checked(calibration, fitted, config, retrains) if checks else fitted
                tables = finish(calibration, fitted, config, scores)
            self._score("Masking", f"{_masked_count(fitted)} left exact", tables)
        return tables, fitted

    def _searched(
        self, calibration: Calibration, config: TabConvConfig, search: Search, retrains: bool
    ) -> tuple[nn.Module, Fitted]:
        with self._timed("Searching"):
            tables, fitted, trials = search_calibrated(
                calibration, self.validation or (), config, search, self.checkpoints, retrains, self.metric
            )
        for trial in trials:
            self.run_log.write({"search/R_A": trial.ratio, "search/R_F": trial.r_f, "search/R_S": trial.r_s})
        self._score("Search", f"{_table_count(fitted)} layers, {len(trials)} trials", tables)
        return tables, fitted

    def _retrained(
        self, tables: nn.Module, fitted: Fitted, calibration: Calibration, config: TabConvConfig, settings: Retraining
    ) -> nn.Module:
        if not (fitted.unrounded or settings.unfolds):
            log.warning("Retraining is left out: no layer became a table.")
            return tables
        with self._timed("Retraining"):
            retrainer = Retrainer(settings, self.loaders, self.run_log, self.checkpoints, self._name)
            tables = retrainer.run(tables, fitted.unrounded, calibration)
        if settings.loss is not None:
            record_of(tables).quality = UNMEASURED
        elif fitted.quality:
            after = checked(calibration, Fitted(fitted.plan, tables, {}), config, upgrades=False).quality
            record_of(tables).quality = f"Before retraining: {fitted.quality} After it: {after}"
        kept = record_of(tables).config["retrained_epochs"]
        self._score("Retraining", f"epoch {kept} of {settings.epochs} kept", tables)
        return tables

    @contextmanager
    def _timed(self, doing: str) -> Iterator[None]:
        self._say("%s.", doing)
        start = time.perf_counter()
        yield
        self._latest = time.perf_counter() - start
        self.seconds += self._latest

    def _score(self, name: str, work: str, tables: nn.Module) -> None:
        if not self._scoring or self.validation is None:
            return
        report = evaluate(self._network, tables, self.validation)
        if not self.scored:
            self._harms = report.harms()
            original = {"accuracy": report.baseline_accuracy, "agreement": 1.0, "kl": 0.0, "r_f": 1.0}
            self._add(Stage(name="Original", work="activations collected", **original))
        scores = {"accuracy": report.accuracy, "agreement": report.agreement, "kl": report.kl, "r_f": report.r_f}
        self._add(Stage(name=name, work=work, seconds=self._latest, **scores))

    def _add(self, stage: Stage) -> None:
        scores = {"accuracy": stage.accuracy, "agreement": stage.agreement, "KL": stage.kl, "R_F": stage.r_f}
        known = {key: value for key, value in scores.items() if value is not None}
        self._say("%s, on validation images: %s.", stage.name, ", ".join(f"{k} {v:.4f}" for k, v in known.items()))
        self.run_log.write({"stage/number": len(self.scored)} | {f"stage/{k}": value for k, value in known.items()})
        self.scored.append(stage)

    def _say(self, message: str, *values: object) -> None:
        if self.trainer.is_global_zero:
            log.info(message, *values)


def _table_count(fitted: Fitted) -> int:
    return sum(isinstance(kind, Table) for kind in fitted.plan.values())


def _masked_count(fitted: Fitted) -> int:
    return sum(kind.reason is Reason.MASKED for kind in fitted.plan.values())
