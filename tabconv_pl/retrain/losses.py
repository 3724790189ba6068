"""The user's own loss for retraining."""

from functools import partial
from inspect import signature
from typing import Any

from torch import Tensor, nn

from tabconv_pl.config.plugins import function_from
from tabconv_pl.errors import TabConvError, first_line


class OwnLoss(nn.Module):
    """A module, so that a loss with tensors of its own follows the network to its device."""

    def __init__(self, spec: object) -> None:
        super().__init__()
        found = function_from(spec, "loss")
        self.loss = found() if isinstance(found.func if isinstance(found, partial) else found, type) else found
        self.needs_original = "original" in signature(getattr(self.loss, "forward", self.loss)).parameters

    def forward(self, outputs: Any, targets: Any, original: Any) -> Tensor:
        try:
            loss = self.loss(outputs, targets, **{"original": original} if self.needs_original else {})
        except (TypeError, ValueError, RuntimeError, IndexError, AttributeError) as error:
            given = "no targets, since the batch has none" if targets is None else "the batch's targets"
            raise TabConvError(
                f"The loss failed ({first_line(error)}). It gets the network's outputs and {given}."
            ) from error
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise TabConvError("The loss must give a tensor with one number. Take the mean over the batch.")
        return loss
