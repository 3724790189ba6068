"""Each operation that the engine has, as nodes of a graph that holds for any image size."""

from tabconv_pl.engine.lowering import (  # noqa: F401  they register their rules
    layers,
    pointwise,
    reductions,
    resampling,
    shapes,
)
from tabconv_pl.engine.lowering.rules import UnsupportedError, holds_for_any_batch, lower

__all__ = ["UnsupportedError", "holds_for_any_batch", "lower"]
