"""What a network's outputs and labels mean, and how far apart two outputs are."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tabconv_pl.errors import TabConvError
from tabconv_pl.support.batches import Batch, Pictures, pictures_of, tensors_within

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


def scores_in(output: Any, inputs: Any) -> Tensor | None:
    """The first tensor, if it has rows of floats for the images. A detector gives each picture something of its own."""
    pictures, first = pictures_of(inputs), next((x for x in tensors_within(output) if x.ndim), None)
    if isinstance(output, list | tuple) and len(output) == len(pictures):
        is_nested = not any(isinstance(part, Tensor) for part in output)
        if isinstance(pictures, Pictures) or (is_nested and isinstance(output, list) and isinstance(output[0], dict)):
            return None
    if first is None or not first.is_floating_point() or not first.numel() or len(first) % len(pictures):
        return None
    return first


def logits_in(output: Any, batch: Batch) -> Tensor | None:
    """The class scores, unless the output is a picture like the input, or the labels are targets of another kind."""
    scores, picture = scores_in(output, batch.inputs), pictures_of(batch.inputs)[0]
    if scores is None:
        return None
    is_picture = scores.ndim == 4 and picture.ndim == 3 and scores.shape[1] == len(picture) and len(picture) in (1, 3)
    if batch.labels is None:
        return None if is_picture else scores
    if batch.labels.ndim < 3 and (is_picture or (scores.ndim > 3 and scores[0, 0].numel() > 1)):
        return None  # a picture or a map of features, where the labels are of whole images
    return scores if are_classes(batch.labels, scores) else None


def similarities(actual: Any, expected: Any, images: int) -> Tensor:
    """1 − |a − b|² / (|a|² + |b|²) for each output tensor and image. Rows that one side lacks count as zeros."""
    ours, theirs = ([x for x in tensors_within(output) if x.is_floating_point()] for output in (actual, expected))
    if not theirs:  # such as the classes themselves: there is only right and wrong
        pairs = zip(tensors_within(actual), tensors_within(expected), strict=False)
        return torch.cat([torch.zeros(0), *((a == b).flatten().cpu() for a, b in pairs if a.shape == b.shape)])
    stacked = all(x.shape[:1] == (images,) for x in (*ours, *theirs))
    values = [torch.zeros(abs(len(ours) - len(theirs)))]
    for pair in zip(ours, theirs, strict=False):
        rows = [x.float().cpu().nan_to_num(0, 0, 0).reshape(images if stacked else 1, -1) for x in pair]
        a, b = (pad(x, (0, max(row.shape[1] for row in rows) - x.shape[1])) for x in rows)
        energy = a.square().sum(1) + b.square().sum(1)
        values.append(torch.where(energy > 0, 2 * (a * b).sum(1) / energy, 1))
    return torch.cat(values)
