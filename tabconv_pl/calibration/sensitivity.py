"""How much an error in each input channel of each layer moves the network's prediction."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tabconv_pl.layers import Window
from tabconv_pl.network.modules import device_of, hooked
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts
from tabconv_pl.outputs import Outputs
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import pictures_of, run
from tabconv_pl.support.progress import track


class InputGradient(NamedTuple):
    """A layer's input and the gradient there, each [N, pixels, C]."""

    inputs: Tensor
    values: Tensor


def sensitivities(
    network: nn.Module, outputs: Outputs, names: list[str], batches: Iterable[tuple[int, Any]], seed: int
) -> dict[str, Tensor]:
    """For each layer [C_in]: independent errors of variance σ² in a channel add `value · σ²` to the divergence.

    That is half the diagonal of the Fisher information, summed over pixels. One backward pass for each numbered
    batch measures it for all layers. A layer that no gradient reaches is left out.
    """
    own = []
    for number, inputs in track(batches, "Measuring sensitivity"):
        measured = input_gradients(network, outputs, names, inputs, seed + number)
        sums = {name: x.values.square().sum((0, 1)).cpu() for name, x in measured.items()}
        own.append((number, len(pictures_of(inputs)), sums))
        del measured  # before the next batch's take as much memory
    # Added in the batches' order: a last bit that depended on the ranks could tip k-means, and with it the plan.
    _, sizes, all_sums = zip(*sorted(ranks.gathered(own), key=lambda batch: batch[0]), strict=True)
    parts = {name: [x[name] for x in all_sums if name in x] for name in names}
    totals = {name: sum(x[1:], x[0]).to(device_of(network)) / (2 * sum(sizes)) for name, x in parts.items() if x}
    return {name: total for name, total in totals.items() if total.isfinite().all() and total.any()}


def input_gradients(
    network: nn.Module, outputs: Outputs, names: list[str], inputs: Any, seed: int
) -> dict[str, InputGradient]:
    """Along a random direction of the outputs whose covariance is their Fisher matrix."""
    seen: dict[str, Tensor] = {}

    def watch(name: str, x: Tensor) -> Tensor:
        seen[name] = x.clone().requires_grad_()  # the gradient of a copy comes through this layer alone
        return seen[name]

    try:
        with hooked(network, names, watch), torch.enable_grad(), TinyMapsAsProducts():
            ends, directions = outputs.directions(run(network, inputs), len(pictures_of(inputs)), seed)
            gradients = torch.autograd.grad(ends, list(seen.values()), directions, allow_unused=True)
    except (RuntimeError, ValueError):  # the network is not differentiable
        return {}
    reached = {name: (seen[name].detach(), x) for name, x in zip(seen, gradients, strict=True) if x is not None}
    windows = {name: Window.of(network.get_submodule(name)) for name in reached}  # type: ignore[arg-type]
    return {name: InputGradient(*map(windows[name].pixels, pair)) for name, pair in reached.items()}
