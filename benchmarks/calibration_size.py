"""How the reference network's KL falls with the number of calibration pictures.

    python benchmarks/calibration_size.py WEIGHTS --data DIR

Each point goes to results/calibration.json as it arrives, and one that is there is not measured again.
"""

import argparse
import json
from itertools import product
from pathlib import Path

import torch

import tabconv_pl
from tabconv_pl.data.module import ImageData
from tabconv_pl.models.zoo import build_network
from tabconv_pl.storage.model_file import load_into
from tabconv_pl.support.batches import batches

RESULTS = Path(__file__).parents[1] / "results" / "calibration.json"
COUNTS, PRESETS, VALIDATION_IMAGES = (12, 50, 200, 2000), ("tables", "fastest"), 2000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--data", default="data")
    given = parser.parse_args()
    model, data, cpu = build_network("resnet18", 10).eval(), ImageData("cifar10", given.data), torch.device("cpu")
    load_into(model, given.weights)
    pictures, validation = (
        torch.cat([batch.inputs for batch in batches(loader, cpu, count)])
        for loader, count in ((data.calibration_dataloader(), max(COUNTS)), (data.val_dataloader(), VALIDATION_IMAGES))
    )
    results = json.loads(RESULTS.read_text("utf-8")) if RESULTS.exists() else {}
    for count, preset in product(COUNTS, PRESETS):
        if str(count) not in results.setdefault(preset, {}):
            report = tabconv_pl.evaluate(model, tabconv_pl.tabularize(model, pictures[:count], preset), validation)
            results[preset][str(count)] = {key: getattr(report, key) for key in ("kl", "agreement", "r_f", "quality")}
            RESULTS.write_text(json.dumps(results, indent=1) + "\n", "utf-8")
        print(preset, count, results[preset][str(count)], flush=True)


if __name__ == "__main__":
    main()
