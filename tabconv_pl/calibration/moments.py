"""The mean and deviation of each of a layer's outputs."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl import ranks
from tabconv_pl.batches import run
from tabconv_pl.layers import Window
from tabconv_pl.progress import track


class Moments:
    """The running mean and variance of each of a layer's outputs."""

    def __init__(self, layer: Any) -> None:
        self._window = Window.of(layer)
        self._sums = torch.zeros(3, len(layer.weight), dtype=torch.float64)  # of the values' powers 0, 1 and 2

    def add(self, outputs: Tensor) -> None:
        rows = self._window.pixels(outputs).flatten(0, 1)
        if len(rows):
            mean = rows.mean(0)
            mean, variance = mean.cpu().double(), (rows - mean).square_().mean(0).cpu().double()
            self._sums += len(rows) * torch.stack([torch.ones_like(mean), mean, variance + mean**2])

    def mean_and_deviation(self) -> tuple[Tensor, Tensor]:
        """Over all ranks. NaN if there were no outputs."""
        count, total, squares = torch.stack(ranks.gathered([self._sums])).sum(0)
        return total / count, (squares / count - (total / count) ** 2).clamp(min=0).sqrt()


def output_moments(network: nn.Module, names: list[str], batches: Iterable[Any]) -> dict[str, Moments]:
    moments = {name: Moments(network.get_submodule(name)) for name in names}

    def take(name: str, module: nn.Module, args: Any, output: Tensor) -> None:
        moments[name].add(output)

    with ExitStack() as hooks:
        for name in names:
            hooks.enter_context(network.get_submodule(name).register_forward_hook(partial(take, name)))
        for inputs in track(batches, "Measuring outputs"):
            run(network, inputs)
    return moments
