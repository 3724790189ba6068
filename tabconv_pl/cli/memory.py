"""Refuse a picture size or a batch size that would use up the memory, slowly."""

from contextlib import suppress
from math import prod

import torch
from torch import nn

from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import evaluating
from tabconv_pl.network.probe import DENSE_LAYERS, probe
from tabconv_pl.support.machine import available_memory

PROBED_SIDE = 224
BYTES_PER_INPUT = 9  # the byte that was read, and two floats while it is normalised
BYTES_PER_ACTIVATION = 6  # with gradients: a layer's output, and for at least every other one a normalised copy
CONVERTED_AT_ONCE = 8


def require_memory(network: nn.Module | None, inputs: Preprocessing, images: int, trains: bool, converts: bool) -> None:
    """The figure is a lower bound. Without a network, as when that is on a GPU, only the inputs count."""
    outputs = _layer_outputs(network, inputs) if network is not None else [0.0]
    with_gradients = images if trains else min(images, CONVERTED_AT_ONCE) * converts
    needed = max(
        BYTES_PER_INPUT * images * prod(inputs.shape),
        BYTES_PER_ACTIVATION * with_gradients * sum(outputs),
        8 * (with_gradients or images) * max(outputs),
    )
    if needed > (free := available_memory()):
        raise TabConvError(
            f"Batches of {images:,} pictures of {inputs.shape[1]}×{inputs.shape[2]} need at least "
            f"{needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            "Lower --data.size or --data.batch_size."
        )


def _layer_outputs(network: nn.Module, inputs: Preprocessing) -> list[float]:
    """The values for one picture, scaled up from a small one. A network for one size alone gives none."""
    shape, outputs = [min(side, PROBED_SIDE) for side in inputs.shape], [0.0]
    with suppress(TabConvError), evaluating(network):
        found = probe(network, torch.zeros(1, *shape))
        for name in found.layers:
            if isinstance(network.get_submodule(name), DENSE_LAYERS) and len(found.usage[name].output_shape) > 2:
                outputs.append(found.usage[name].output_values * prod(inputs.shape) / prod(shape))
    return outputs
