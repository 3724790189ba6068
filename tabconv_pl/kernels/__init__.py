"""Kernels on tensors: the plain PyTorch reference that defines them, and the way to the native ones."""

from tabconv_pl.kernels.native import backend_for, kernels_for

__all__ = ["backend_for", "kernels_for"]
