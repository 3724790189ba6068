"""What a plain loop through `trainable` wins back of the accuracy that coarse tables lose.

    python benchmarks/own_loop.py WEIGHTS --data DIR

WEIGHTS is a ResNet-18 for CIFAR-10. The result goes to results/training/own_loop.json.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

import tabconv_pl
from tabconv_pl.data.module import ImageData
from tabconv_pl.models.zoo import build_network
from tabconv_pl.storage.atomic import write_text
from tabconv_pl.storage.model_file import load_into
from tabconv_pl.support.machine import description

RESULT = Path(__file__).parents[1] / "results/training/own_loop.json"
EPOCHS, RATE = 3, 0.004


def train(net: nn.Module, data: ImageData) -> None:
    loader, optimizer = data.train_dataloader(), torch.optim.Adam(net.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, total_iters=EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for x, y in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(net(x), y).backward()
            optimizer.step()
            schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--data", default="data")
    given = parser.parse_args()
    torch.manual_seed(0)
    model, data = build_network("resnet18", 10).eval(), ImageData("cifar10", given.data, batch_size=128)
    load_into(model, given.weights)
    x, labels = map(torch.cat, zip(*data.test_dataloader(), strict=True))

    @torch.no_grad()
    def predictions(network: Callable[[Tensor], Tensor]) -> Tensor:
        return torch.cat([network(batch).argmax(1) for batch in x.split(250)])

    config = tabconv_pl.TabConvConfig(v=4, k=16)
    answers = {"original": predictions(model)}
    answers["untrained"] = predictions(tabconv_pl.tabularize(model, data.calibration_dataloader(), config))
    net, start = tabconv_pl.trainable(model, data.calibration_dataloader(), config), time.perf_counter()
    train(net, data)
    seconds = time.perf_counter() - start
    answers["trained"] = predictions(net.eval())
    answers["frozen"] = predictions(tabconv_pl.freeze(net))
    answers["compiled"] = predictions(tabconv_pl.compile(tabconv_pl.freeze(net), x[:1]))

    accuracy = {name: round(float((own == labels).float().mean()), 4) for name, own in answers.items()}
    result = {
        "accuracy": accuracy,
        "won_back": (accuracy["compiled"] - accuracy["untrained"]) / (accuracy["original"] - accuracy["untrained"]),
        "predictions_kept": {
            x: float((answers[x] == answers["trained"]).float().mean()) for x in ("frozen", "compiled")
        },
        "seconds": round(seconds),
    }
    write_text(RESULT, text := json.dumps(result | description(), indent=1) + "\n")
    print(text)


if __name__ == "__main__":
    main()
