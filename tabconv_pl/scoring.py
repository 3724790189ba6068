"""Scoring rules for priority masking: which layers hurt most."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

MASK_UNITS = ("layer", "block")


@dataclass(frozen=True)
class Unit:
    """A layer or a residual block of the fully converted network."""

    name: str
    s_c: float  # cosine similarity of its output in the two networks
    dense_operations: int  # what it costs for one image if it is left exact


class Scorer(ABC):
    """Subclass it and name the class in `TabConvConfig.scorer`."""

    @abstractmethod
    def scores(self, units: Sequence[Unit]) -> Sequence[float]:
        """One number for each unit, which come in the order they run. The highest are masked, but never the first."""


@dataclass(frozen=True)
class SimilarityDrop(Scorer):
    """The paper's rule: how far S_C falls from the unit before."""

    def scores(self, units: Sequence[Unit]) -> Sequence[float]:
        return [0, *(before.s_c - unit.s_c for before, unit in pairwise(units))]


SCORERS: dict[str, type[Scorer]] = {"drop": SimilarityDrop}
