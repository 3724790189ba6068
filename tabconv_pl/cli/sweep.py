"""Convert one network with many settings. Finished points are kept on disk, and points share what they can."""

import json
import logging
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import groupby, product
from pathlib import Path
from typing import Any

from torch import nn

from tabconv_pl.benchmark.quick import speed_of
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.config import EARLIER_PRESETS, TabConvConfig, preset_named
from tabconv_pl.errors import TabConvError
from tabconv_pl.pipeline.conversion import checked, finish, fit, with_masking
from tabconv_pl.plan.masking import score_layers, steps_of
from tabconv_pl.plan.planners import make_plan
from tabconv_pl.report import Report, evaluate
from tabconv_pl.report.metric import Metric
from tabconv_pl.storage.atomic import write_text
from tabconv_pl.storage.progress import read_progress
from tabconv_pl.support.batches import Data
from tabconv_pl.support.machine import description

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Grid:
    """The values to try. A setting that is not listed keeps the value given under `tabconv`.

    Attributes:
        preset: Names of presets.
        encoder: Names or class paths of encoders.
        s: Values of S.
        v: Values of V.
        k: Values of K.
        m: Values of M.
        one_at_a_time: Vary each setting alone, as the paper does, and not every combination.
    """

    preset: list[str] | None = None
    encoder: list[str] | None = None
    s: list[int] | None = None
    v: list[int] | None = None
    k: list[int] | None = None
    m: list[float] | None = None
    one_at_a_time: bool = False

    def configs(self, base: dict[str, Any]) -> dict[str, TabConvConfig]:
        """Each distinct point by a name. `base` holds `preset` and the settings that depart from it."""
        axes = {f.name: values for f in fields(self) if isinstance(values := getattr(self, f.name), list) and values}
        if not axes:
            raise TabConvError("There is nothing to sweep. List some values, as in --grid.m '[0, 0.4, 0.8]'.")
        if self.one_at_a_time:
            points = [{key: value} for key, values in reversed(axes.items()) for value in values]
        else:
            points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
        configs = {}
        for point in points:
            replaced = ("s", "v") if point.keys() & {"s", "v"} else ()
            settings = {key: value for key, value in base.items() if key not in replaced} | point
            config = TabConvConfig.preset(**settings)
            configs[_name(preset_named(settings["preset"]), config)] = config
        return configs


class Sweep:
    """`facts` go into each point's file. A file counts as done only if they and its config are the same."""

    def __init__(self, configs: dict[str, TabConvConfig], folder: Path, facts: dict[str, Any]) -> None:
        self.configs = {_as_stored(name, folder): config for name, config in configs.items()}
        self.folder, self.facts = folder, facts

    def run(
        self, model: nn.Module, calibration: Data, test: Data, metric: Metric | None = None
    ) -> Iterator[tuple[str, Report]]:
        """Do the points that are missing. Both kinds of data must bear being read more than once."""
        pending = self._pending()
        log.info("%d of %d points are still to do.", len(pending), len(self.configs))
        shared = [_unmasked(config) for config in pending.values()]
        ordered = sorted(pending.items(), key=lambda point: shared.index(_unmasked(point[1])))
        for _, group in groupby(ordered, lambda point: _unmasked(point[1])):
            yield from self._run_group(dict(group), model, calibration, test, metric)

    def results(self) -> dict[str, dict[str, Any]]:
        """The content of each finished point's file."""
        return {name: result for name in self.configs if (result := read_progress(self.folder / f"{name}.json"))}

    def _run_group(
        self, configs: dict[str, TabConvConfig], model: nn.Module, images: Data, test: Data, metric: Metric | None
    ) -> Iterator[tuple[str, Report]]:
        conversions = _conversions(list(configs.values()), model, images)
        for name in configs:
            log.info("Point %s", name)
            tables, seconds = next(conversions)
            report = replace(evaluate(model, tables, test, metric=metric), speed=speed_of(model, tables, test))
            del tables  # the paper's tables are large, and the next point is about to build its own
            result = report.to_dict() | self.facts | description() | {"conversion_seconds": round(seconds, 1)}
            write_text(self.folder / f"{name}.json", json.dumps(result, indent=1) + "\n")
            yield name, report

    def _pending(self) -> dict[str, TabConvConfig]:
        results = self.results()
        for name, result in results.items():
            # A file from an earlier release lacks the settings that came later.
            config = {key: value for key, value in self.configs[name].to_dict().items() if key in result["config"]}
            expected = json.loads(json.dumps(self.facts | {"config": config}))
            if different := [key for key, value in expected.items() if result.get(key) != value]:
                raise TabConvError(
                    f"{self.folder / name}.json was made with another {different[0]}. "
                    "Choose another --out, or pass --overwrite."
                )
        return {name: config for name, config in self.configs.items() if name not in results}


def _conversions(configs: list[TabConvConfig], model: nn.Module, images: Data) -> Iterator[tuple[nn.Module, float]]:
    """Each config's table model, and the seconds that it would have taken with nothing shared."""
    start = time.perf_counter()
    most_masked = max(configs, key=lambda config: config.m)
    calibration = calibrate(model, images, most_masked)
    all_tables = fit(calibration, make_plan(calibration, most_masked))
    scores = score_layers(calibration, all_tables.network) if most_masked.m else None
    unmasked = all_tables, time.perf_counter() - start
    previous, masked = replace(most_masked, m=0), unmasked
    for config in configs:
        done = _last_shared_step(previous, config)
        fitted, seconds = masked if done else unmasked
        start = time.perf_counter() - seconds
        fitted, own_scores = with_masking(calibration, fitted, config, scores=scores, done=done)
        previous, masked = config, (fitted, time.perf_counter() - start)
        yield finish(calibration, checked(calibration, fitted, config), config, own_scores), time.perf_counter() - start


def _unmasked(config: TabConvConfig) -> TabConvConfig:
    """Points that agree in this share their first fit."""
    return replace(config, m=0, mask_unit="layer", scorer="drop")


def _last_shared_step(previous: TabConvConfig, config: TabConvConfig) -> float:
    """The previous point's M, if this one's masking passes through it. Else 0."""
    return previous.m if previous.m in steps_of(config) and replace(previous, m=config.m) == config else 0


def _name(preset: str, config: TabConvConfig) -> str:
    encoder = config.encoder if isinstance(config.encoder, str) else type(config.make_encoder()).__name__
    split = f"s{config.s}" if config.s else f"v{config.subspace_length}"
    shape = "chosen" if config.chooses_shapes else f"{split}_k{config.prototypes}"
    return re.sub(r"[^\w.]+", "-", f"{preset.replace('_', '-')}_{encoder}_{shape}_m{config.m:g}".lower())


def preset_of(point: str) -> str:
    return preset_named(point.partition("_")[0].replace("-", "_"))


def _as_stored(point: str, folder: Path) -> str:
    """A point that is done under its preset's earlier name keeps that."""
    names = (f"{old}_{point.partition('_')[2]}" for old, new in EARLIER_PRESETS.items() if new == preset_of(point))
    return next((name for name in names if (folder / f"{name}.json").exists()), point)
