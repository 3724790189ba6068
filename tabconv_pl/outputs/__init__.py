"""What a network's outputs mean. Sensitivity, the presets, the search, retraining and the report all ask `Outputs`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tabconv_pl.errors import TabConvError
from tabconv_pl.outputs.evidence import Evidence
from tabconv_pl.outputs.meanings import (
    Embeddings,
    Logits,
    Meaning,
    Predicting,
    Probabilities,
    Scores,
    Values,
    random_signs,
)
from tabconv_pl.support.batches import Batch, Pictures, images_for, pictures_of, run, tensors_within, times

AUTO, IGNORE = "auto", "ignore"
MEANINGS = (AUTO, *(kind.name for kind in (Logits, Probabilities, Scores, Embeddings, Values)), IGNORE)
EVIDENCE_PIXELS, FEWEST_IMAGES, MOST_IMAGES = 1 << 20, 8, 256
FAR_OUT = (1000, -1000)  # times an input

__all__ = ["Embeddings", "Logits", "Meaning", "Outputs", "Predicting", "Probabilities", "Scores", "Values"]


@dataclass(frozen=True)
class Outputs:
    """The meanings by their places among the output's float tensors. The first gives the accuracy and the unit.

    There are none if each picture gets an output of its own size, as from a detector that has picked its boxes.
    """

    meanings: dict[int, Meaning]

    @classmethod
    def of(cls, network: nn.Module, sample: list[Batch], setting: str | Sequence[str], ends_in_norm: bool) -> Self:
        """From the `first_images` of the data."""
        with torch.no_grad():
            outputs, extremes, first = [run(network, batch.inputs) for batch in sample], [], sample[0]
            for factor in FAR_OUT:
                with suppress(Exception):  # it need not take them
                    extremes.append(run(network, times(factor, first.part(0, 1).inputs)))
        tensors = floats_in(outputs[0])
        names = [setting] * len(tensors) if isinstance(setting, str) else list(setting)
        if len(names) != len(tensors):
            raise TabConvError(f"`outputs` has {len(names)} meanings for {len(tensors)} outputs. Give one for each.")
        if scores_in(outputs[0], first.inputs) is None:
            if set(names) - {AUTO, Values.name}:
                raise TabConvError("These outputs are no rows of floats for the pictures. Use outputs=auto.")
            return cls({})
        meanings: dict[int, Meaning] = {}
        for place, (name, x) in enumerate(zip(names, tensors, strict=True)):
            if name != IGNORE and x.ndim and x.numel() and not len(x) % first.size:
                own, far_out = (
                    [y for z in each for y in floats_in(z)[place : place + 1]] for each in (outputs, extremes)
                )
                labels, alone = None if meanings else first.labels, ends_in_norm and len(tensors) == 1
                evidence = Evidence(own, far_out, labels, pictures_of(first.inputs), alone)
                meanings[place] = evidence.meaning(None if name == AUTO else name)
        if not meanings:
            raise TabConvError("`outputs` ignores every output. Give at least one of them a meaning.")
        return cls(meanings)

    @property
    def first(self) -> Meaning | None:
        return next(iter(self.meanings.values()), None)

    @property
    def limit(self) -> float:
        return self.first.limit if self.first else Predicting.limit_for(2, per_pixel=False)

    @property
    def int8_slack(self) -> float:
        return min((meaning.int8_slack for meaning in self.meanings.values()), default=1)

    def first_in(self, output: Any) -> Tensor:
        return floats_in(output)[min(self.meanings)]

    def divergences(self, actual: Any, expected: Any) -> Tensor:
        """The mean of each output, in the first one's unit: an output at its own limit gives `limit`."""
        ours, theirs, values = floats_in(actual), floats_in(expected), []
        for place, meaning in self.meanings.items():
            a, b = ours[place].float(), theirs[place].float()
            own = meaning.divergence(a, b).mean() if a.shape == b.shape else b.new_ones(())
            values.append(own * (self.limit / meaning.limit))
        return torch.stack(values)

    def directions(self, output: Any, images: int, seed: int) -> tuple[list[Tensor], list[Tensor]]:
        """Tensors, and random directions whose covariance is the Hessian of the mean of the `divergences`."""
        generator, tensors = torch.Generator().manual_seed(seed % 2**63), floats_in(output)
        if not self.meanings:  # then all values count alike
            tensors = [x for x in tensors if x.requires_grad and x.any()]
            signs = (random_signs(x, generator) for x in tensors)
            share = images / max(len(tensors), 1)
            return tensors, [sign * share**0.5 / x.detach().norm() for sign, x in zip(signs, tensors, strict=True)]
        ends, directions = [], []
        for place, meaning in self.meanings.items():
            if tensors[place].requires_grad:
                end, direction = meaning.direction(tensors[place], generator)
                ends.append(end)
                directions.append(direction * (self.limit / meaning.limit / len(self.meanings)) ** 0.5)
        return ends, directions

    def similarities(self, actual: Any, expected: Any, images: int) -> Tensor:
        """With columns of different scales brought to one, lest the largest hide the others."""
        sides = [floats_in(actual), floats_in(expected)]
        mixed = {place: x for place, x in self.meanings.items() if isinstance(x, Values) and x.is_mixed}
        scaled = ([mixed[place].standardised(x) if place in mixed else x for place, x in enumerate(y)] for y in sides)
        ours, theirs = scaled if mixed else (actual, expected)
        return similarities(ours, theirs, images)

    def __str__(self) -> str:
        return "; ".join(map(str, self.meanings.values())) or "values (each picture has its own number of them)"


def first_images(stream: Iterable[Batch]) -> tuple[list[Batch], Iterator[Batch]]:
    """Enough to tell what outputs mean, and the whole stream again."""
    stream = iter(stream)
    read = [next(stream)]
    wanted = images_for(read[0].inputs, EVIDENCE_PIXELS, FEWEST_IMAGES, MOST_IMAGES)
    while (missing := wanted - sum(batch.size for batch in read)) > 0 and (batch := next(stream, None)):
        read.append(batch)
    return [*read[:-1], read[-1].part(0, missing if missing < 0 else None)], chain(read, stream)


def floats_in(output: Any) -> list[Tensor]:
    return [x for x in tensors_within(output) if x.is_floating_point()]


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


def similarities(actual: Any, expected: Any, images: int) -> Tensor:
    """1 − |a − b|² / (|a|² + |b|²) for each output tensor and image. Rows that one side lacks count as zeros."""
    ours, theirs = floats_in(actual), floats_in(expected)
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
