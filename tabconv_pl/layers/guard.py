"""What a converted layer does around its kernels, so as to behave like the dense layer."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from tabconv_pl.layers.window import Window


def is_finite(x: Tensor) -> bool:
    if x.is_cpu and x.dtype == torch.float32 and x.layout == torch.strided:  # quicker, and it starts no threads
        return bool(np.isfinite((x.detach() if x.requires_grad else x).numpy()).all())
    return not x.is_floating_point() or x.layout != torch.strided or bool(x.isfinite().all())


def guarded(kernels: Callable[[Tensor], Tensor], x: Tensor, window: Window) -> Tensor:
    """A lookup turns NaN into an ordinary number, so an image (or vector) with one gets NaN for all of its outputs."""
    if torch.compiler.is_dynamo_compiling():  # it cannot follow a tensor into native code
        return torch.compiler.disable(guarded)(kernels, x, window)
    out = kernels(x)
    if is_finite(x):
        return out
    axes = tuple(range(window.channel_axis(x), x.ndim))
    return out.masked_fill_(~x.isfinite().all(axes, keepdim=True), torch.nan)
