"""Read a network's output as class scores, and labels as classes."""

import torch
from torch import Tensor

from tabconv_pl.errors import TabConvError


def class_scores(logits: Tensor) -> Tensor:
    """Axis 1 holds the classes; a single logit stands for two."""
    logits = logits[:, None] if logits.ndim == 1 else logits
    return torch.cat([torch.zeros_like(logits), logits], 1) if logits.shape[1] == 1 else logits


def predicted_classes(logits: Tensor) -> Tensor:
    return class_scores(logits).argmax(1)


def as_classes(labels: Tensor, logits: Tensor) -> Tensor:
    predictions = predicted_classes(logits)
    if labels.numel() == predictions.numel():
        return labels.reshape(predictions.shape)
    if labels.shape == logits.shape:  # one-hot or soft labels
        return labels.argmax(1)
    raise TabConvError(
        f"Labels of shape {list(labels.shape)} do not suit outputs of shape {list(logits.shape)}. "
        "Pass one class for each prediction, or inputs alone to measure agreement."
    )


def divergence(logits: Tensor, teacher_logits: Tensor) -> Tensor:
    """The KL divergence of each prediction from the teacher's."""
    ours, theirs = (class_scores(x).log_softmax(1) for x in (logits, teacher_logits))
    return (theirs.exp() * (theirs - ours)).sum(1)
