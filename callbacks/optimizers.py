"""The optimizer and the schedule of the retraining epochs, as Lightning takes them."""

from collections.abc import Iterable
from functools import partial
from inspect import signature
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from tabconv_pl.config import Retraining
from tabconv_pl.config.plugins import function_from
from tabconv_pl.errors import TabConvError, first_line

WARM_UP = 0.1  # of the steps
LENGTHS = ("total_steps", "total_iters", "T_max")  # what PyTorch's schedules call their number of steps


def own_optimizer(settings: Retraining, parameters: Iterable[Tensor]) -> Optimizer:
    return _made(
        "optimizer", function_from(settings.optimizer, "optimizer"), [x for x in parameters if x.requires_grad]
    )


def scheduled(optimizer: Optimizer, settings: Retraining, steps: int | None) -> Any:
    """`steps` is None if the data does not tell its length."""
    if (make := function_from(settings.schedule, "schedule")) is None:
        schedule = LambdaLR(optimizer, lambda step: _up_and_down(step, steps))
    else:
        given = getattr(make, "keywords", {})
        lengths = {
            name: steps for name in LENGTHS if steps and name in signature(make).parameters and name not in given
        }
        schedule = _made("schedule", partial(make, **lengths), optimizer)
    if isinstance(schedule, ReduceLROnPlateau):
        raise TabConvError("Retraining steps its schedule after each batch, without a score. Choose another schedule.")
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _up_and_down(step: int, steps: int | None) -> float:
    if not steps:
        return 1
    return max(min((step + 1) / (WARM_UP * steps), (1 - step / steps) / (1 - WARM_UP), 1), 0)


def _made(subject: str, make: Any, argument: Any) -> Any:
    try:
        return make(argument)
    except (TypeError, ValueError) as error:
        raise TabConvError(f"Cannot make the {subject} ({first_line(error)}). Check its init_args.") from error
