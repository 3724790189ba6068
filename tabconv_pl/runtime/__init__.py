"""Back ends: the native kernels, and the plain PyTorch reference that defines what they compute."""

from tabconv_pl.runtime.dispatch import available_backends, backend, backend_for, kernels_for

__all__ = ["available_backends", "backend", "backend_for", "kernels_for"]
