"""How much an error in each input channel of each layer moves the network's prediction."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tabconv_pl.layers import Window
from tabconv_pl.network.modules import device_of, hooked
from tabconv_pl.network.outputs import class_scores, logits_in
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch, pictures_of, run, tensors_within
from tabconv_pl.support.progress import track


class InputGradient(NamedTuple):
    """A layer's input and the gradient there, each [N, pixels, C]."""

    inputs: Tensor
    values: Tensor


def sensitivities(
    network: nn.Module, names: list[str], batches: Iterable[tuple[int, Any]], seed: int
) -> dict[str, Tensor]:
    """For each layer [C_in]: independent errors of variance σ² in a channel add `value · σ²` to the KL divergence.

    That is half the diagonal of the Fisher information, summed over pixels. One backward pass for each numbered
    batch measures it for all layers. A layer that no gradient reaches is left out.
    """
    own = []
    for number, inputs in track(batches, "Measuring sensitivity"):
        measured = input_gradients(network, names, inputs, seed + number)
        sums = {name: x.values.square().sum((0, 1)).cpu() for name, x in measured.items()}
        own.append((number, len(pictures_of(inputs)), sums))
        del measured  # before the next batch's take as much memory
    # Added in the batches' order: a last bit that depended on the ranks could tip k-means, and with it the plan.
    _, sizes, all_sums = zip(*sorted(ranks.gathered(own), key=lambda batch: batch[0]), strict=True)
    parts = {name: [x[name] for x in all_sums if name in x] for name in names}
    totals = {name: sum(x[1:], x[0]).to(device_of(network)) / (2 * sum(sizes)) for name, x in parts.items() if x}
    return {name: total for name, total in totals.items() if total.isfinite().all() and total.any()}


def input_gradients(network: nn.Module, names: list[str], inputs: Any, seed: int) -> dict[str, InputGradient]:
    """Along a random direction of the logits whose covariance is their Fisher matrix."""
    seen: dict[str, Tensor] = {}

    def watch(name: str, x: Tensor) -> Tensor:
        seen[name] = x.clone().requires_grad_()  # the gradient of a copy comes through this layer alone
        return seen[name]

    try:
        with hooked(network, names, watch), torch.enable_grad(), TinyMapsAsProducts():
            outputs, directions = _directions(run(network, inputs), inputs, seed)
            gradients = torch.autograd.grad(outputs, list(seen.values()), directions, allow_unused=True)
    except (RuntimeError, ValueError):  # the network is not differentiable
        return {}
    reached = {name: (seen[name].detach(), x) for name, x in zip(seen, gradients, strict=True) if x is not None}
    windows = {name: Window.of(network.get_submodule(name)) for name in reached}  # type: ignore[arg-type]
    return {name: InputGradient(*map(windows[name].pixels, pair)) for name, pair in reached.items()}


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
