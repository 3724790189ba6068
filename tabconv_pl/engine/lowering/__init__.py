"""Each operation that the engine has, as steps of a native program."""

from tabconv_pl.engine.lowering import layers, pointwise, resampling, shapes  # noqa: F401  they register their rules
from tabconv_pl.engine.lowering.rules import Operand, UnsupportedError, holds_for_any_batch, lower

__all__ = ["Operand", "UnsupportedError", "holds_for_any_batch", "lower"]
