"""Kernels on tensors: the plain PyTorch reference that defines them, and the way to the native ones."""

from functools import cache

import torch

from tabconv_pl.kernels.reference import Kernels
from tabconv_pl.runtime import backend


def backend_for(device: torch.device, training: bool = False) -> str:
    return backend() if device.type == "cpu" and not training else "torch"


def kernels_for(device: torch.device, training: bool) -> Kernels:
    return _kernels(backend_for(device, training))


@cache
def _kernels(name: str) -> Kernels:
    if name == "torch":
        return Kernels()
    from tabconv_pl.kernels.native import NativeKernels

    return NativeKernels(name)
