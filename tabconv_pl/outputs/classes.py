"""Logits, and labels as their classes."""

import torch
from torch import Tensor

from tabconv_pl.errors import TabConvError

IGNORED = -100  # as in PyTorch's losses


def class_scores(logits: Tensor) -> Tensor:
    """Axis 1 holds the classes; a single logit stands for two."""
    logits = logits[:, None] if logits.ndim == 1 else logits
    return torch.cat([torch.zeros_like(logits), logits], 1) if logits.shape[1] == 1 else logits


def predicted_classes(logits: Tensor) -> Tensor:
    return class_scores(logits).argmax(1)


def are_classes(labels: Tensor, logits: Tensor) -> bool:
    """Not so the targets of a regression, or several tags for each image."""
    if labels.shape == logits.shape and class_scores(logits).shape == logits.shape:
        return bool((labels >= 0).all() and (labels.sum(1) - 1).abs().max() < 0.01)  # one-hot or soft
    if not labels.is_floating_point():
        return True
    has_one_output = class_scores(logits).shape != logits.shape
    return labels.equal(labels.round()) and not (has_one_output and bool(((labels < 0) | (labels > 1)).any()))


def as_classes(labels: Tensor, logits: Tensor) -> Tensor:
    """In a map of labels, `IGNORED` stands for each mark of a pixel without a class."""
    predictions, count = predicted_classes(logits), class_scores(logits).shape[1]
    if labels.numel() != predictions.numel():
        if labels.shape == logits.shape:  # one-hot or soft labels
            return labels.argmax(1)
        raise TabConvError(
            f"Labels of shape {list(labels.shape)} do not suit outputs of shape {list(logits.shape)}. "
            "Pass one class for each prediction, or inputs alone to measure agreement."
        )
    labels = labels.reshape(predictions.shape).long()
    if predictions.ndim > 1:
        labels = labels.masked_fill((labels == -1) | ((labels == 255) & (count <= 255)), IGNORED)
    if len(beyond := labels[((labels < 0) | (labels >= count)) & (labels != IGNORED)]):
        raise TabConvError(
            f"The data has the label {int(beyond[0])}, but the network's classes run from 0 to {count - 1}. "
            "Number the classes as the network does, or pass inputs alone to measure agreement."
        )
    return labels


def divergence(logits: Tensor, teacher_logits: Tensor) -> Tensor:
    """The KL divergence of each prediction from the teacher's."""
    ours, theirs = (class_scores(x).log_softmax(1) for x in (logits, teacher_logits))
    return (theirs.exp() * (theirs - ours)).sum(1)
