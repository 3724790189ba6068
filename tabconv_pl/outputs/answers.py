"""The right answers to a stream of batches, for as long as its targets turn out to be classes."""

import logging

from torch import Tensor

from tabconv_pl.outputs.classes import LabelError
from tabconv_pl.outputs.meanings import Predicting
from tabconv_pl.support import ranks

log = logging.getLogger(__name__)


class Answers:
    """One batch that does not suit the outputs shows that the others only seemed to."""

    def __init__(self) -> None:
        self._problem: str | None = None

    def of(self, meaning: Predicting, labels: Tensor | None, output: Tensor) -> Tensor | None:
        if labels is None or self._problem:
            return None
        try:
            return meaning.answers(labels, output)
        except LabelError as error:
            self._problem = f"The labels are not used. {error}"
            log.warning(self._problem)
            return None

    def problem(self) -> str | None:
        """Why the labels do not count, if any rank has found a reason."""
        self._problem = next(filter(None, ranks.gathered([self._problem])), None)
        return self._problem
