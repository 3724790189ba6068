"""Adam for a network whose batch norms are folded away, so that its layers' weights differ a hundredfold in size."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

SMALLEST_SIZE = 0.01  # so that a bias that starts at zero can learn


class RelativeAdam(torch.optim.Adam):
    """Each tensor's step is scaled by its root mean square. One absolute rate would wreck the small ones."""

    def __init__(self, parameters: ParamsT, rate: float) -> None:
        super().__init__(parameters, rate, fused=True)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        before = [(tensor, tensor.detach().clone()) for group in self.param_groups for tensor in group["params"]]
        loss = super().step(closure)
        with torch.no_grad():
            for tensor, old in before:
                size = (old.norm() / old.numel() ** 0.5).clamp(min=SMALLEST_SIZE)
                tensor.lerp_(old, 1 - size)
        return loss
