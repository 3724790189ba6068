"""Time an ImageNet ResNet-18 at 224×224. The images are noise, so only the times mean anything.

python benchmarks/large_images.py OUT.json        (needs timm)
"""

import json
import sys
from pathlib import Path

import timm
import torch

import tabconv_pl
from tabconv_pl.benchmark import Timing, benchmark, print_benchmark
from tabconv_pl.storage.atomic import write_text


def main(out: str) -> None:
    torch.manual_seed(0)
    model = timm.create_model("resnet18.a1_in1k", pretrained=True).to(memory_format=torch.channels_last)
    calibration, validation, test = (
        torch.randn(16, 3, 224, 224),
        torch.randn(8, 3, 224, 224),
        torch.randn(32, 3, 224, 224),
    )
    tables = tabconv_pl.tabularize(model, calibration)
    # Agreement on noise says nothing about an int8 setting, so none is ruled out: the fastest is the peer.
    result = benchmark(model, tables, calibration, validation, test, Timing((1, 16), torch.get_num_threads()), keeps=0)
    write_text(Path(out), json.dumps(result, indent=1) + "\n")
    print_benchmark(result)


if __name__ == "__main__":
    main(*sys.argv[1:])
