"""How much an error in each input channel of each layer moves the network's prediction."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl import ranks
from tabconv_pl.batches import first_tensor, run
from tabconv_pl.layers import Layout
from tabconv_pl.network.logits import class_scores
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts
from tabconv_pl.progress import track


def sensitivities(
    network: nn.Module, names: list[str], batches: Iterable[tuple[int, Any]], seed: int
) -> dict[str, Tensor]:
    """For each layer [C_in]: independent errors of variance σ² in a channel add `value · σ²` to the KL divergence.

    That is half the diagonal of the Fisher information, summed over pixels. One backward pass for each numbered
    batch measures it for all layers. A layer that no gradient reaches is left out.
    """
    layers: dict[str, Any] = {name: network.get_submodule(name) for name in names}
    layouts = {name: Layout.of(layer, "pixel") for name, layer in layers.items()}
    totals = {name: layers[name].weight.new_zeros(layout.channels) for name, layout in layouts.items()}
    nudges: dict[str, Tensor] = {}
    images = 0

    def nudge(name: str, module: nn.Module, args: tuple[Tensor]) -> Tensor:
        nudges[name] = torch.zeros_like(args[0], requires_grad=True)  # its gradient comes through this layer alone
        return args[0] + nudges[name]

    with ExitStack() as hooks:
        for name, layer in layers.items():
            hooks.enter_context(layer.register_forward_pre_hook(partial(nudge, name)))
        for number, inputs in track(batches, "Measuring sensitivity"):
            random = torch.Generator().manual_seed((seed + number) % 2**63)
            for name, gradient in _gradients(network, inputs, nudges, random).items():
                totals[name] += layouts[name].rows(gradient).square().sum((0, 1))
            nudges.clear()
            images += len(first_tensor(inputs))
    images = sum(ranks.gathered([images]))
    totals = {name: ranks.add_up(total) / (2 * images) for name, total in totals.items()}
    return {name: total for name, total in totals.items() if total.isfinite().all() and total.any()}


def _gradients(
    network: nn.Module, inputs: Any, nudges: dict[str, Tensor], random: torch.Generator
) -> dict[str, Tensor]:
    """Along a random direction of the logits whose covariance is their Fisher matrix."""
    try:
        with torch.enable_grad(), TinyMapsAsProducts():
            logits = class_scores(first_tensor(run(network, inputs)))
            # The small uniform part keeps every output in view if they are features, or saturate.
            probabilities = 0.98 * logits.detach().softmax(1) + 0.02 / logits.shape[1]
            signs = torch.randint(2, logits.shape, generator=random).to(logits.device) * 2 - 1
            noise = probabilities.sqrt() * signs
            direction = (noise - probabilities * noise.sum(1, keepdim=True)) / logits[0, 0].numel() ** 0.5
            gradients = torch.autograd.grad(logits, list(nudges.values()), direction, allow_unused=True)
    except (RuntimeError, ValueError):  # the network is not differentiable
        return {}
    return {name: gradient for name, gradient in zip(nudges, gradients, strict=True) if gradient is not None}
