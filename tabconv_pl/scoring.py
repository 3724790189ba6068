"""Scoring rules for priority masking: which layers hurt most."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

log = logging.getLogger(__name__)

MASK_UNITS = ("layer", "block", "operations")


@dataclass(frozen=True)
class Unit:
    """A layer or a residual block of the fully converted network."""

    name: str
    s_c: float  # cosine similarity of its output in the two networks
    dense_operations: int  # what it costs for one image if it is left exact
    harm: float | None = None  # its tables' part of the KL divergence, if a gradient reaches it


class Scorer(ABC):
    """Subclass it and name the class in `TabConvConfig.scorer`."""

    masks_first: ClassVar[bool] = False  # whether the first unit may be masked

    @abstractmethod
    def scores(self, units: Sequence[Unit]) -> Sequence[float]:
        """One number for each unit, which come in the order they run. The highest are masked."""


@dataclass(frozen=True)
class SimilarityDrop(Scorer):
    """The paper's rule: how far S_C falls from the unit before."""

    def scores(self, units: Sequence[Unit]) -> Sequence[float]:
        return [0, *(before.s_c - unit.s_c for before, unit in pairwise(units))]


@dataclass(frozen=True)
class HarmPerOperation(Scorer):
    """What masking a unit gains in the network's output, for the operations that it costs."""

    masks_first: ClassVar[bool] = True

    def scores(self, units: Sequence[Unit]) -> Sequence[float]:
        if all(unit.harm is None for unit in units):
            log.warning("No gradient of the output reaches the tables, so masking ranks them by the drop in S_C.")
            return SimilarityDrop().scores(units)
        return [(unit.harm or 0) / max(unit.dense_operations, 1) for unit in units]


SCORERS: dict[str, type[Scorer]] = {"harm": HarmPerOperation, "drop": SimilarityDrop}
