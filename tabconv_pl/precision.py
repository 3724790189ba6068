"""Double precision on any device."""

from torch import Tensor


def as_float64(x: Tensor) -> Tensor:
    """On the same device, or on the CPU where that has no such type: Apple's MPS. Move the result back."""
    return (x.cpu() if x.is_mps else x).double()
