"""Batch normalisation that lasts only while a layer is retrained."""

import torch
from torch import Tensor, nn
from torch.nn import functional

AVERAGED_BATCHES = 10
FEWEST_VALUES = 32  # for each channel; the mean of fewer is mostly noise
EPSILON = 1e-10


class SteadyOutput(nn.Module):
    """Holds each channel at the mean and deviation that it had in the first batches, but for a learnt gain and shift.

    Without it, steps on the weights move the outputs away from the next layer's prototypes, and gradients that pass
    straight through the encoding cannot see the harm. It starts as the identity.
    """

    moments: Tensor
    wanted: Tensor
    batches: Tensor

    def __init__(self, channels: int, device: torch.device) -> None:
        super().__init__()
        identity = torch.tensor([[0.0], [1.0]], device=device).repeat(1, channels)
        self.register_buffer("moments", identity.clone())  # the running mean and variance
        self.register_buffer("wanted", identity.clone())
        self.register_buffer("batches", torch.tensor(0, device=device))
        self.shift_and_gain = nn.Parameter(identity)  # one tensor, so that the shift's relative steps are not zero

    def forward(self, x: Tensor) -> Tensor:
        """`x` has its channels last."""
        rows = x.reshape(-1, x.shape[-1])
        if not self.training or len(rows) < FEWEST_VALUES:
            factor, offset = self.folded()
            return x * factor + offset
        with torch.no_grad():
            self.batches += 1
            mean = rows.mean(0)
            moments = torch.stack([mean, (rows - mean).square_().mean(0)])
            self.moments.lerp_(moments, 1 / min(int(self.batches), AVERAGED_BATCHES))
            if self.batches <= AVERAGED_BATCHES:
                self.wanted.copy_(self.moments)
        mean, deviation = self._target()
        return functional.batch_norm(rows, None, None, deviation, mean, training=True, eps=EPSILON).view(x.shape)

    def folded(self) -> tuple[Tensor, Tensor]:
        """The factor and the offset that it applies at inference."""
        mean, deviation = self._target()
        factor = deviation / (self.moments[1] + EPSILON).sqrt()
        return factor, mean - factor * self.moments[0]

    def _target(self) -> tuple[Tensor, Tensor]:
        (shift, gain), deviation = self.shift_and_gain, (self.wanted[1] + EPSILON).sqrt()
        return self.wanted[0] + shift * deviation, gain * deviation
