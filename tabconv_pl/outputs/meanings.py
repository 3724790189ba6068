"""What one output tensor can mean. Each meaning says how far apart two such outputs are, and how far is too far."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf, log, sqrt
from typing import ClassVar

import torch
from torch import Generator, Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, normalize

from tabconv_pl.outputs.classes import IGNORED, LabelError, as_classes, class_scores, divergence, predicted_classes

# The limits. docs/quality.md has what they keep of some public networks.
KL_FOR_A_NAT = 0.02  # times the logarithm of the number of classes
PER_PIXEL = 0.08  # of that: most pixels are easy, and the few that decide a score must not vanish among them
VALUE_ERROR = EMBEDDING_ERROR = 1e-2  # squared, as a share of the variance
VALUE_SLACK = 4  # most of a detector's cells hold nothing, and their errors cost nothing
OF_THE_CHANGE, PICTURE_ERROR = 0.03, (1e-4, 4e-4)  # a picture bears the first, within those shares of its variance

TINY = 1e-12  # of a probability
IN_VIEW = 0.02  # so much of a uniform distribution keeps saturated outputs from counting for nothing


@dataclass(frozen=True, kw_only=True, eq=False)
class Meaning(ABC):
    name: ClassVar[str]
    unit: ClassVar[str] = "KL"
    evidence: str  # why it is read so
    limit: float  # the most divergence that a preset allows
    is_map: bool = False  # it has many predictions for each picture
    int8_slack: float = 1  # times that, if only exact layers could do better

    @abstractmethod
    def divergence(self, ours: Tensor, theirs: Tensor) -> Tensor:
        """Of each prediction from the original's."""

    @abstractmethod
    def direction(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """`x` or a function of it, and a random direction there whose covariance is the divergence's Hessian."""

    def __str__(self) -> str:
        return f"{self.name} ({self.evidence})"


@dataclass(frozen=True, kw_only=True, eq=False)
class Predicting(Meaning):
    """Outputs that are right or wrong."""

    @abstractmethod
    def logits(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def predictions(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def answers(self, labels: Tensor, x: Tensor) -> Tensor:
        """The labels in the form of the predictions, with `IGNORED` where there is none. Raises a LabelError."""

    @abstractmethod
    def loss(self, x: Tensor, answers: Tensor) -> Tensor: ...

    @staticmethod
    def limit_for(classes: int, per_pixel: bool) -> float:
        return KL_FOR_A_NAT * log(max(classes, 2)) * (PER_PIXEL if per_pixel else 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Logits(Predicting):
    """Of one class among those on axis 1, for a picture or for each pixel."""

    name = "logits"

    def logits(self, x: Tensor) -> Tensor:
        return class_scores(x)

    def divergence(self, ours: Tensor, theirs: Tensor) -> Tensor:
        return divergence(self.logits(ours), self.logits(theirs))

    def direction(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        logits = self.logits(x)
        probabilities = (1 - IN_VIEW) * logits.detach().softmax(1) + IN_VIEW / logits.shape[1]
        noise = probabilities.sqrt() * random_signs(logits, generator)
        return logits, (noise - probabilities * noise.sum(1, keepdim=True)) / logits[0, 0].numel() ** 0.5

    def predictions(self, x: Tensor) -> Tensor:
        return predicted_classes(self.logits(x))

    def answers(self, labels: Tensor, x: Tensor) -> Tensor:
        return as_classes(labels, x)

    def loss(self, x: Tensor, answers: Tensor) -> Tensor:
        return cross_entropy(self.logits(x), answers)


@dataclass(frozen=True, kw_only=True, eq=False)
class Probabilities(Logits):
    name = "probabilities"

    def logits(self, x: Tensor) -> Tensor:
        return class_scores(_log_odds(x)) if x.ndim == 1 or x.shape[1] == 1 else x.clamp(min=TINY).log()


@dataclass(frozen=True, kw_only=True, eq=False)
class Scores(Predicting):
    """Each is a yes or no of its own: one output, or several labels for a picture."""

    name = "scores"
    squashed: bool  # they have been through a sigmoid

    def logits(self, x: Tensor) -> Tensor:
        return _log_odds(x) if self.squashed else x

    def divergence(self, ours: Tensor, theirs: Tensor) -> Tensor:
        return divergence(self.logits(ours)[:, None], self.logits(theirs)[:, None])

    def direction(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        logits = self.logits(x)
        yes = (1 - IN_VIEW) * logits.detach().sigmoid() + IN_VIEW / 2
        return logits, (yes * (1 - yes) / x[0].numel()).sqrt() * random_signs(x, generator)

    def predictions(self, x: Tensor) -> Tensor:
        return (x > (0.5 if self.squashed else 0)).long()

    def answers(self, labels: Tensor, x: Tensor) -> Tensor:
        if x[0].numel() == 1 or (x.ndim > 2 and x.shape[1] == 1):
            return as_classes(labels, x.reshape(len(x), 1, *x.shape[2:])).reshape(x.shape)
        if labels.shape != x.shape or ((labels < 0) | (labels > 1)).any():
            raise LabelError(
                f"Labels of shape {list(labels.shape)} do not suit independent scores of shape {list(x.shape)}. "
                "For an accuracy, pass a 0 or 1 for each score."
            )
        return (labels > 0.5).long()

    def loss(self, x: Tensor, answers: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(self.logits(x)[answers != IGNORED], answers[answers != IGNORED].to(x))

    @staticmethod
    def limit_for(classes: int, per_pixel: bool) -> float:
        """Of many labels, most are plainly absent."""
        return Predicting.limit_for(2, per_pixel) / sqrt(classes)


@dataclass(frozen=True, kw_only=True, eq=False)
class Values(Meaning):
    """The divergence is the squared error, as a share of each column's own variance."""

    name = "values"
    unit = "relative squared error"
    axis: int  # of the columns
    means: Tensor
    deviations: Tensor
    is_mixed: bool = False  # its columns are of different scales

    def standardised(self, x: Tensor) -> Tensor:
        x = x[:, None] if x.ndim == 1 else x
        means, deviations = self.means.to(x), self.deviations.to(x)
        if x.shape[self.axis] != len(means):  # the columns turn out to depend on the picture's size
            means, deviations = means.mean(), deviations.square().mean().sqrt()
        return ((x.movedim(self.axis, -1) - means) / deviations).movedim(-1, self.axis)

    def divergence(self, ours: Tensor, theirs: Tensor) -> Tensor:
        return (self.standardised(ours) - self.standardised(theirs)).square().flatten(1).mean(1)

    def direction(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        x = self.standardised(x)
        return x, random_signs(x, generator) * sqrt(2 / x[0].numel())


@dataclass(frozen=True, kw_only=True, eq=False)
class Embeddings(Values):
    """Only distances matter, so all columns share one deviation."""

    name = "embeddings"

    @staticmethod
    def neighbours(x: Tensor) -> Tensor:
        """Each picture's nearest among the others, by cosine."""
        x = normalize(x.flatten(1).float())
        return (x @ x.T).fill_diagonal_(-inf).argmax(1)


def _log_odds(x: Tensor) -> Tensor:
    return x.clamp(min=TINY).log() - (1 - x).clamp(min=torch.finfo(x.dtype).eps).log()


def random_signs(like: Tensor, generator: Generator) -> Tensor:
    return (torch.randint(2, like.shape, generator=generator) * 2 - 1).to(like)
