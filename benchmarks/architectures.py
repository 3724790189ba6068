"""Convert, save, load and compile networks that we did not write. A finished network is not done again.

python benchmarks/architectures.py DATA_ROOT OUT.json [NAME ...]        (needs timm and transformers)
"""

import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torchvision import models

import tabconv_pl
from tabconv_pl.data.module import ImageData
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.models.zoo import architecture_of
from tabconv_pl.storage.atomic import write_text
from tabconv_pl.support.batches import first_tensor
from tabconv_pl.support.machine import description

SEGMENTATION, TRANSFORMERS = "lraspp_mobilenet_v3_large", "microsoft/resnet-50"
NETWORKS = (
    "resnet50",
    "vgg11_bn",
    "densenet121",
    "mobilenet_v2",
    "mobilenet_v3_small",
    "efficientnet_b0",
    "regnet_y_400mf",
    "squeezenet1_1",
    "shufflenet_v2_x0_5",
    "googlenet",
    "convnext_tiny",
    SEGMENTATION,
    "timm/resnet18.a1_in1k",
    "timm/resnet50.a1_in1k",
    TRANSFORMERS,
)
SIDE, CALIBRATION_IMAGES, TEST_IMAGES = 64, 64, 16


def network_named(name: str, images: Tensor) -> nn.Module:
    """torchvision's have random weights, with batch norms that have seen the images."""
    if name == TRANSFORMERS:
        from transformers import ResNetForImageClassification

        return ResNetForImageClassification.from_pretrained(name, use_kernels=False).eval()
    if name.startswith("timm/") and (published := architecture_of(name).published):
        return published().eval()
    torch.manual_seed(0)
    network = models.get_model(name, weights_backbone=None) if name == SEGMENTATION else architecture_of(name).build()
    torch.optim.swa_utils.update_bn([images], network)
    return network.eval()


@torch.no_grad()
def checked(network: nn.Module, calibration: Tensor, test: Tensor, config: Any = "tables") -> dict[str, Any]:
    """Each difference is the median over the images, as a share of the size of the reference path's output."""
    start = time.perf_counter()
    tables = tabconv_pl.tabularize(network, calibration, config)
    seconds = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        tabconv_pl.save(tables, Path(folder, "model.safetensors"))
        loaded = tabconv_pl.load(Path(folder, "model.safetensors"), network)
    with warnings.catch_warnings(action="ignore"):
        engine = tabconv_pl.compile(loaded, test[:1])
    with patch.dict(os.environ, TABCONV_BACKEND="torch"):
        reference = first_tensor(tables(test)).flatten(1)

    def difference(model: nn.Module) -> float:
        return float(((first_tensor(model(test)).flatten(1) - reference).norm(dim=1) / reference.norm(dim=1)).median())

    report = tabconv_pl.evaluate(network, loaded, test)
    return {
        "layers": len(report.layers),
        "tables": sum(not layer.exact for layer in report.layers),
        "r_f": report.r_f,
        "r_s": report.r_s,
        "seconds": round(seconds),
        "loaded": difference(loaded),
        "compiled": difference(engine),
        "original": difference(network),
        "in_pytorch": sorted(set(engine.in_pytorch.values())),
        "exact_because": sorted({str(layer.note) for layer in report.layers if layer.exact}),
    }


def main(root: str, out: str, *names: str) -> None:
    data = ImageData("cifar10", root, batch_size=CALIBRATION_IMAGES + TEST_IMAGES)
    data.use(Preprocessing(SIDE, SIDE))
    calibration, test = next(iter(data.calibration_dataloader()))[0].split(CALIBRATION_IMAGES)
    results = json.loads(Path(out).read_text()) if Path(out).exists() else {}
    for name in (name for name in names or NETWORKS if name not in results):
        results[name] = checked(network_named(name, calibration), calibration, test) | description()
        print(name, results[name], flush=True)
        write_text(Path(out), json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
