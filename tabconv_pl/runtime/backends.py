"""What the native module offers: the back ends that run here, and the targets that a conversion can plan for."""

import os
import warnings
from functools import cache
from typing import Any

from tabconv_pl.errors import TabConvError, choose

BACKENDS = ("amx", "avx512", "avx512_no_vnni", "avx_vnni", "avx2", "neon_dot", "neon", "generic", "torch")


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


def usable_cores() -> int | None:
    """Within a container's quota of time, which PyTorch does not see. None without the native module."""
    if available_backends() == ("torch",):
        return None
    from tabconv_pl._native import usable_cores

    return int(usable_cores())


def target_named(name: str) -> Any:
    """The `Target` of native/isa/target.h, whatever this processor is. None without the native module."""
    if available_backends() == ("torch",):
        return None
    from tabconv_pl._native import TARGETS

    targets = {target.name: target for target in TARGETS}
    return targets[choose("target", name, targets)]
