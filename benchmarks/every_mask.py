"""What could any masking rule reach? Validation accuracy for every choice of the units that M = 0.4 masks.

python benchmarks/every_mask.py WEIGHTS DATA_ROOT OUT.json        (ResNet-18 on CIFAR-10, the paper preset)

Run it again to resume.
"""

import json
import sys
from copy import deepcopy
from functools import cache
from itertools import combinations, islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from tabconv_pl import TabConvConfig, tabularize
from tabconv_pl.convert.refit import Regression
from tabconv_pl.data.module import ImageData
from tabconv_pl.machine import description
from tabconv_pl.models.zoo import build_network
from tabconv_pl.storage.atomic import write_text
from tabconv_pl.storage.model_file import load_into

PAPER = TabConvConfig.preset("paper")
PLAIN = TabConvConfig.preset("paper", m=0, refit_last_layer=False)
BATCH, VALIDATION_IMAGES = 250, 2000


def outputs(unit: nn.Module, inputs: list[Tensor]) -> list[Tensor]:
    return [torch.cat([unit(batch) for batch in x.split(BATCH)]) for x in inputs]


def refitted(classifier: nn.Linear, features: Tensor, logits: Tensor) -> nn.Module:
    """There are fewer images than prototypes, so the features are their own quantisation."""
    regression = Regression(classifier.weight.T[None], classifier.bias)
    regression.add(features[:, None], torch.zeros(1, 1, dtype=torch.int64), logits[:, None])
    layer, (matrix, bias) = deepcopy(classifier), regression.solve()
    layer.load_state_dict({"weight": matrix[0].T, "bias": bias})
    return tabularize(nn.Sequential(layer), features, PLAIN)


@torch.no_grad()
def main(weights: str, root: str, out: str) -> None:
    network: Any = build_network("resnet18", 10).eval()
    load_into(network, Path(weights))
    data = ImageData("cifar10", root, BATCH)
    (calibration, _), (validation, labels) = (
        map(torch.cat, zip(*islice(loader, count // BATCH), strict=True))
        for loader, count in (
            (data.calibration_dataloader(), PAPER.calibration_images),
            (data.val_dataloader(), VALIDATION_IMAGES),
        )
    )
    stem = nn.Sequential(fuse_conv_bn_eval(network.conv1, network.bn1), network.relu, network.maxpool)
    blocks = {name: block for name, block in network.named_modules() if name.count(".") == 1}
    units, logits = [*blocks, "fc"], network(calibration)

    @cache  # Masks share their beginnings.
    def after(masked: tuple[bool, ...]) -> list[Tensor]:
        """Both sets of images, after the stem and the first blocks."""
        if not masked:
            return outputs(tabularize(stem, calibration, PLAIN), [calibration, validation])
        block, inputs = blocks[units[len(masked) - 1]], after(masked[:-1])
        return outputs(block if masked[-1] else tabularize(block, inputs[0], PLAIN), inputs)

    accuracies = json.loads(Path(out).read_text())["accuracy"] if Path(out).exists() else {}
    result = description() | {"config": PAPER.to_dict(), "validation_images": len(labels), "accuracy": accuracies}
    for mask in combinations(units, round(PAPER.m * len(units))):
        if (name := " ".join(mask)) in accuracies:
            continue
        fitted, scored = (network.avgpool(x).flatten(1) for x in after(tuple(block in mask for block in blocks)))
        classifier = network.fc if "fc" in mask else refitted(network.fc, fitted, logits)
        accuracies[name] = int((classifier(scored).argmax(1) == labels).sum()) / len(labels)
        print(f"{accuracies[name]:.4f} {name}", flush=True)
        write_text(Path(out), json.dumps(result, indent=1) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
