"""Muon (Jordan and others, 2024) for convolutions. From scratch it needs far fewer epochs than AdamW.

`torch.optim.Muon` takes only matrices, and iterates in bfloat16, which many processors have to emulate.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.support.walks import modules_of, parameters_of

MOMENTUM = 0.85
NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)


class Muon(torch.optim.AdamW):
    """Orthogonal steps for the convolutions before the last, which a batch norm must follow; AdamW for the rest."""

    def __init__(self, network: nn.Module, rate: float, adam_rate: float, weight_decay: float) -> None:
        filters = [layer.weight for layer in modules_of(network) if isinstance(layer, nn.Conv2d)][:-1]
        others = [weight for weight in parameters_of(network) if not any(weight is other for other in filters)]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": filters, "lr": rate}]
        super().__init__(groups, adam_rate, weight_decay=weight_decay)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for kept in state["state"].values():  # AdamW expects a count of steps for every weight, the filters too
            kept.setdefault("step", torch.zeros(()))
        super().__setstate__(state)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss, group = closure() if closure else None, self.param_groups[1]
        with torch.no_grad():
            for weight in group["params"]:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.mul_(MOMENTUM).add_(weight.grad)
                update = _orthogonal((weight.grad + MOMENTUM * momentum).flatten(1)).reshape(weight.shape)
                # Batch norm ignores the size of the weights. Fixing it keeps the rate's meaning, and replaces decay.
                weight.mul_(len(weight) ** 0.5 / weight.norm()).sub_(update, alpha=group["lr"])
                weight.grad = None  # so that AdamW passes over it
        super().step()
        return loss


def _orthogonal(matrix: Tensor) -> Tensor:
    """The matrix with its singular values near 1."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    x, (a, b, c) = matrix / (matrix.norm() + 1e-12), NEWTON_SCHULZ
    for _ in range(4):
        square = x @ x.T
        x = a * x + (b * square + c * square @ square) @ x
    return x
