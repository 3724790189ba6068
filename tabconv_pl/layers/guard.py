"""What a converted layer does around its kernels, so as to behave like the dense layer."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.layers.window import Window


class FixedPrecision(nn.Module):
    """Its tensors move between devices, but `half()` and its like pass them by. Outputs follow the input's type."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def moved(x: Tensor) -> Tensor:
            result = fn(x)
            return result if result.dtype == x.dtype else x.to(result.device)

        return super()._apply(moved, recurse)


def is_finite(x: Tensor) -> bool:
    if x.is_cpu and x.dtype == torch.float32 and x.layout == torch.strided:  # quicker, and it starts no threads
        return bool(np.isfinite((x.detach() if x.requires_grad else x).numpy()).all())
    return not x.is_floating_point() or x.layout != torch.strided or bool(x.isfinite().all())


def guarded(kernels: Callable[[Tensor], Tensor], x: Tensor, window: Window) -> Tensor:
    """A lookup turns NaN into an ordinary number, so an image (or vector) with one gets NaN for all of its outputs."""
    if torch.compiler.is_dynamo_compiling():  # it cannot follow a tensor into native code
        return torch.compiler.disable(guarded)(kernels, x, window)
    if not isinstance(x, Tensor) or not x.is_floating_point():
        kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TabConvError(f"A converted layer got {kind}. Pass a float tensor, scaled as for the original network.")
    out = kernels(x)
    if is_finite(x):
        return out
    axes = tuple(range(window.channel_axis(x), x.ndim))
    return out.masked_fill_(~x.isfinite().all(axes, keepdim=True), torch.nan)
