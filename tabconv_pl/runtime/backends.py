"""Choose the back end."""

import os
import warnings
from functools import cache

from tabconv_pl.errors import TabConvError, choose

BACKENDS = ("avx512", "avx2", "neon", "generic", "torch")


@cache
def available_backends() -> tuple[str, ...]:
    """The back ends that this installation can run on this processor, fastest first."""
    try:
        from tabconv_pl._native import backends
    except ImportError as error:
        warnings.warn(
            f"TabConv's native kernels are not available ({error}), so tables run on the slow PyTorch path. "
            "Install a C++ compiler and then install the package again.",
            stacklevel=2,
        )
        return ("torch",)
    return (*backends(), "torch")


def backend() -> str:
    """The back end of table layers in eval mode on the CPU. The variable `TABCONV_BACKEND` forces one."""
    forced, available = os.environ.get("TABCONV_BACKEND"), available_backends()
    if not forced:
        return available[0]
    name = choose("TABCONV_BACKEND", forced, BACKENDS)
    if name not in available:
        raise TabConvError(
            f"TABCONV_BACKEND asks for {name}, which this processor or this installation lacks. "
            f"Unset it, or choose from: {', '.join(available)}."
        )
    return name
