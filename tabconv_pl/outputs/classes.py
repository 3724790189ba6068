"""Logits, and labels as their classes."""

import torch
from torch import Tensor

from tabconv_pl.errors import TabConvError

IGNORED = -100  # as in PyTorch's losses


class LabelError(TabConvError):
    """The targets are no classes of these outputs."""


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
    if labels.is_floating_point() and not labels.equal(labels.round()):
        return False
    if class_scores(logits).shape == logits.shape:
        return True
    marks = (-1, 0, 1, 255, IGNORED) if logits[0].numel() > 1 else (0, 1, IGNORED)  # of one output, not a count
    return bool(torch.isin(labels.long(), torch.tensor(marks, device=labels.device)).all())


def as_classes(labels: Tensor, logits: Tensor) -> Tensor:
    """In a map of labels, `IGNORED` stands for each mark of a pixel without a class."""
    predictions, count = predicted_classes(logits), class_scores(logits).shape[1]
    if labels.numel() != predictions.numel():
        if labels.shape == logits.shape and are_classes(labels, logits):  # one-hot or soft labels
            return labels.argmax(1)
        raise LabelError(
            f"Labels of shape {list(labels.shape)} do not suit outputs of shape {list(logits.shape)}. "
            "For an accuracy, pass one class for each prediction."
        )
    labels = labels.reshape(predictions.shape).long()
    if predictions.ndim > 1:
        if count == 2 and not (labels == 1).any():  # a mask as pictures store it, in black and white
            labels = labels.masked_fill(labels == 255, 1)
        labels = labels.masked_fill((labels == -1) | ((labels == 255) & (count <= 255)), IGNORED)
    if len(beyond := labels[((labels < 0) | (labels >= count)) & (labels != IGNORED)]):
        raise LabelError(
            f"The data has the label {int(beyond[0])}, but the network's classes run from 0 to {count - 1}. "
            "For an accuracy, number the classes as the network does: if yours start at 1, subtract 1."
        )
    return labels


def divergence(logits: Tensor, teacher_logits: Tensor) -> Tensor:
    """The KL divergence of each prediction from the teacher's."""
    ours, theirs = (class_scores(x).log_softmax(1) for x in (logits, teacher_logits))
    return (theirs.exp() * (theirs - ours)).sum(1)
