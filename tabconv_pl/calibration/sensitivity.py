"""How much an error in each input channel of each layer moves the network's prediction."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tabconv_pl import ranks
from tabconv_pl.batches import Batch, pictures_of, run, tensors_within
from tabconv_pl.layers import Layout
from tabconv_pl.network.logits import class_scores
from tabconv_pl.network.outputs import logits_in
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts
from tabconv_pl.progress import track


class Slope(NamedTuple):
    """A layer's input and the gradient there, each [N, pixels, C]."""

    inputs: Tensor
    gradient: Tensor


def sensitivities(
    network: nn.Module, names: list[str], batches: Iterable[tuple[int, Any]], seed: int
) -> dict[str, Tensor]:
    """For each layer [C_in]: independent errors of variance σ² in a channel add `value · σ²` to the KL divergence.

    That is half the diagonal of the Fisher information, summed over pixels. One backward pass for each numbered
    batch measures it for all layers. A layer that no gradient reaches is left out.
    """
    layers: dict[str, Any] = {name: network.get_submodule(name) for name in names}
    totals = {name: layer.weight.new_zeros(Layout.of(layer, "pixel").channels) for name, layer in layers.items()}
    images = 0
    for number, inputs in track(batches, "Measuring sensitivity"):
        for name, slope in slopes(network, names, inputs, seed + number).items():
            totals[name] += slope.gradient.square().sum((0, 1))
        images += len(pictures_of(inputs))
    images = sum(ranks.gathered([images]))
    totals = {name: ranks.add_up(total) / (2 * images) for name, total in totals.items()}
    return {name: total for name, total in totals.items() if total.isfinite().all() and total.any()}


def slopes(network: nn.Module, names: list[str], inputs: Any, seed: int) -> dict[str, Slope]:
    """Along a random direction of the logits whose covariance is their Fisher matrix."""
    seen: dict[str, Tensor] = {}

    def watch(name: str, module: nn.Module, args: tuple[Tensor]) -> Tensor:
        seen[name] = args[0].clone().requires_grad_()  # the gradient of a copy comes through this layer alone
        return seen[name]

    try:
        with ExitStack() as hooks, torch.enable_grad(), TinyMapsAsProducts():
            for name in names:
                hooks.enter_context(network.get_submodule(name).register_forward_pre_hook(partial(watch, name)))
            outputs, directions = _directions(run(network, inputs), inputs, seed)
            gradients = torch.autograd.grad(outputs, list(seen.values()), directions, allow_unused=True)
    except (RuntimeError, ValueError):  # the network is not differentiable
        return {}
    layers: dict[str, Any] = {name: network.get_submodule(name) for name in seen}
    return {
        name: Slope(*map(Layout.of(layers[name], "pixel").rows, (seen[name].detach(), gradient)))
        for name, gradient in zip(seen, gradients, strict=True)
        if gradient is not None
    }


def _directions(output: Any, inputs: Any, seed: int) -> tuple[list[Tensor], list[Tensor]]:
    """Of outputs that are no class scores all count alike, and the divergence is half the relative squared error."""
    if (logits := logits_in(output, Batch(inputs, None))) is not None:
        logits = class_scores(logits)
        return [logits], [_fisher_direction(logits.detach(), seed)]
    outputs = [x for x in tensors_within(output) if x.requires_grad and x.any()]
    generator, share = torch.Generator().manual_seed(seed % 2**63), len(pictures_of(inputs)) / max(len(outputs), 1)
    signs = (torch.randint(2, x.shape, generator=generator).to(x) * 2 - 1 for x in outputs)
    return outputs, [sign * share**0.5 / x.detach().norm() for sign, x in zip(signs, outputs, strict=True)]


def _fisher_direction(logits: Tensor, seed: int) -> Tensor:
    """Its covariance is the Fisher matrix of the logits."""
    # The small uniform part keeps every output in view if they are features, or saturate.
    probabilities = 0.98 * logits.softmax(1) + 0.02 / logits.shape[1]
    signs = torch.randint(2, logits.shape, generator=torch.Generator().manual_seed(seed % 2**63)) * 2 - 1
    noise = probabilities.sqrt() * signs.to(logits.device)
    return (noise - probabilities * noise.sum(1, keepdim=True)) / logits[0, 0].numel() ** 0.5
