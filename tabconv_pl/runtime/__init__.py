"""Run a saved network with NumPy and the native module alone."""

from tabconv_pl.runtime.backends import available_backends, backend
from tabconv_pl.runtime.session import Session

__all__ = ["Session", "available_backends", "backend"]
