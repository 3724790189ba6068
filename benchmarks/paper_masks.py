"""The paper's tables on a ResNet-18 for CIFAR-10, with the masks that its costs point to and those of each scorer.

    python benchmarks/paper_masks.py authors_resnet18 WEIGHTS --data DIR

Each point is a file in results/paper/masks/NETWORK, and one that exists is not done again.
"""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from lightning.pytorch import seed_everything
from paper_page import PUBLISHED_R_F, RESULTS, THEIR_MASKS
from torch import nn

from tabconv_pl import TabConvConfig, evaluate, tabularize
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.data.module import ImageData
from tabconv_pl.models.zoo import build_network
from tabconv_pl.network.modules import fingerprint, state_tensors
from tabconv_pl.pipeline.conversion import finish, fit
from tabconv_pl.plan.masking import masked, score_layers, worst_tables
from tabconv_pl.plan.planners import make_plan
from tabconv_pl.storage.atomic import write_text
from tabconv_pl.storage.model_file import load_into
from tabconv_pl.support.batches import Data
from tabconv_pl.support.machine import description

TEST_IMAGES, SCORING_IMAGES = 2000, 1024


def k_means(iterations: int) -> dict[str, Any]:
    return {"class_path": "kmeans", "init_args": {"iterations": iterations}}


class UnmaskedTables:
    """One fit, and the scores that any number of masks can share."""

    def __init__(self, model: nn.Module, images: Data, config: TabConvConfig) -> None:
        self.calibration = calibration = calibrate(model, images, config)
        self.fitted = fit(calibration, make_plan(calibration, config))
        self.tables = finish(calibration, self.fitted, replace(config, m=0))
        self.report = evaluate(model, self.tables, calibration.probed.example)  # for its costs alone
        self._scored = calibration.probed, self.fitted.plan, score_layers(calibration, self.fitted.network)

    def worst(self, config: TabConvConfig) -> list[str]:
        return worst_tables(*self._scored, config)

    def masked(self, config: TabConvConfig) -> nn.Module:
        fitted = fit(self.calibration, masked(*self._scored, config), self.fitted)
        return finish(self.calibration, fitted, config, self._scored[2])


class Study:
    def __init__(self, network: str, weights: Path, root: str, iterations: int) -> None:
        self.model, self.data = build_network(network, 10).eval(), ImageData("cifar10", root, test_images=TEST_IMAGES)
        load_into(self.model, weights)
        self.data.prepare_data()
        self.folder, self.facts = (
            RESULTS / "masks" / network,
            {"network": network, "weights": fingerprint(state_tensors(self.model))},
        )
        self.paper = TabConvConfig.preset("paper", m=0, encoder=k_means(iterations))
        self.ours = replace(self.paper, m=1, scorer="harm", mask_unit="layer", scoring_images=SCORING_IMAGES)

    def points(self) -> dict[str, Callable[[], nn.Module]]:
        causes: dict[str, dict[str, Any]] = {
            "one_iteration": {"encoder": k_means(1)},
            "no_refit": {"refit_last_layer": False},
            "augmented": {"augmented": True},
        }
        return {
            **{f"theirs_m{m:g}": partial(self.with_their_mask, m) for m in reversed(THEIR_MASKS)},
            **{f"{x}_m{m:g}": partial(self.with_their_mask, m, **causes[x]) for x in causes for m in (0.4, 0)},
            "theirs_m0": lambda: self._all_tables.tables,
            **{f"harm_m{m:g}": partial(self.masked_by_harm, r_f) for m, r_f in reversed(PUBLISHED_R_F.items())},
            **{f"drop_m{m:g}": partial(self.masked_by_drop, m) for m in reversed(THEIR_MASKS)},
        }

    def with_their_mask(self, m: float, augmented: bool = False, **changes: Any) -> nn.Module:
        patterns = ["conv1" if block == "stem" else f"layer{block}.*" for block in THEIR_MASKS.get(m, ())]
        images = self.data.train_dataloader() if augmented else self.data.calibration_dataloader()
        return tabularize(self.model, images, replace(self.paper, layers=dict.fromkeys(patterns, "exact"), **changes))

    def masked_by_drop(self, m: float) -> nn.Module:
        return self._all_tables.masked(replace(self.paper, m=m, scoring_images=SCORING_IMAGES))

    def masked_by_harm(self, r_f_paper: float) -> nn.Module:
        """The largest M that stays within these operations."""
        unmasked = self._all_tables.report
        operations = {layer.name: layer.baseline_operations for layer in unmasked.layers}
        room = (r_f_paper - unmasked.r_f_paper) * sum(operations.values())
        configs = [replace(self.ours, m=round(count / len(operations), 3)) for count in range(len(operations))]
        within = [x for x in configs if sum(operations[name] for name in self._all_tables.worst(x)) <= room]
        return self._all_tables.masked(within[-1])

    def record(self, name: str, convert: Callable[[], nn.Module]) -> None:
        seed_everything(0, verbose=False)
        start, tables = time.perf_counter(), convert()
        facts = self.facts | description() | {"conversion_seconds": round(time.perf_counter() - start, 1)}
        report = evaluate(self.model, tables, self.data.test_dataloader())
        write_text(self.folder / f"{name}.json", json.dumps(report.to_dict() | facts, indent=1) + "\n")
        print(f"{name}: accuracy {report.accuracy:.3f} of {report.baseline_accuracy:.3f} at {report.r_f_paper:.3f}")

    @cached_property
    def _all_tables(self) -> UnmaskedTables:
        return UnmaskedTables(self.model, self.data.calibration_dataloader(), self.ours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=("authors_resnet18", "resnet18"))
    parser.add_argument("weights", type=Path)
    parser.add_argument("--data", default="data")
    parser.add_argument("--iterations", type=int, default=16, help="of k-means")
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of the points' names")
    given = parser.parse_args()
    study = Study(given.network, given.weights, given.data, given.iterations)
    study.folder.mkdir(parents=True, exist_ok=True)
    for name, convert in study.points().items():
        if name.startswith(tuple(given.only)) and not (study.folder / f"{name}.json").exists():
            study.record(name, convert)


if __name__ == "__main__":
    main()
