"""Prototypes that keep up with the data by running k-means. By gradient they fall behind the weights."""

from copy import deepcopy
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from tabconv_pl.encoders import Codebook
from tabconv_pl.encoders.clustering import cluster_sums
from tabconv_pl.layers.base import KeepsTypes
from tabconv_pl.support import ranks

STEPS_TO_A_MOVE = 8  # each move needs a new coder
RATE = 1 / 3  # the weight of those steps, against all before them
METRIC_RATE, LEAST_METRIC = 0.15, 1e-3  # likewise; of its mean
ROWS_PER_PROTOTYPE = 64  # of one batch
SCATTERING = 1_000_003  # a prime, so that the rows taken fall all over the images


class RunningCodebook(KeepsTypes):
    """Its buffers are the tensors of the codebook that it starts from, and these.

    Attributes:
        pending: [V + 1, S, K], since the last move: each prototype's errors, and how often it was chosen.
        gradients: [S, V], since the last move: the mean squares of the inputs' gradients, on this rank.
        steps: The batches that it has followed.
    """

    prototypes: Tensor
    use: Tensor
    pending: Tensor
    gradients: Tensor
    steps: Tensor

    def __init__(self, start: Codebook) -> None:
        super().__init__()
        s, k, width = start.prototypes.shape
        self._start = start if start.use is not None else replace(start, use=start.prototypes.new_full((s, k), 1 / k))
        self._names = [x.name for x in fields(start) if isinstance(getattr(self._start, x.name), Tensor)]
        self._latest: tuple[Tensor, Codebook] | None = None
        self.coder = deepcopy(start.coder)
        for name in self._names:
            self.register_buffer(name, getattr(self._start, name).clone(memory_format=torch.contiguous_format))
        self.register_buffer("pending", start.prototypes.new_zeros(width // (s if start.wide else 1) + 1, s, k))
        self.register_buffer("gradients", self.pending.new_zeros(s, len(self.pending) - 1))
        self.register_buffer("steps", torch.tensor(0, device=start.prototypes.device))

    def now(self) -> Codebook:
        """It depends on the buffers alone, so it is right after any loading or averaging of those."""
        has_moved = self.steps >= STEPS_TO_A_MOVE
        key = torch.cat([self.prototypes.flatten(), self.use.flatten(), has_moved[None]])
        if self._latest is None or self._latest[0].device != key.device or not self._latest[0].equal(key):
            tensors: dict[str, Any] = {name: self.get_buffer(name).clone() for name in self._names}
            codebook = replace(self._start, coder=deepcopy(self.coder), **tensors).moved_to(tensors["prototypes"])
            self._latest = key, codebook.recoded() if has_moved else codebook
        return self._latest[1]

    def follow(self, subvectors: Tensor, codes: Tensor, decoded: Tensor) -> None:
        """Take in one batch: [N, S, V], its codes [N, S], and what those stand for. Every rank gets the same result."""
        count = min(len(codes), ROWS_PER_PROTOTYPE * self.use.shape[1])
        taken = (torch.arange(count, device=codes.device) + self.steps * count) * SCATTERING % max(len(codes), 1)
        errors = (subvectors[taken] - decoded[taken]).permute(2, 1, 0)
        sums = cluster_sums(torch.cat([errors, torch.ones_like(errors[:1])]), codes[taken], self.use.shape[1])
        with ranks.together():  # a step that overflowed under mixed precision counts for nothing
            self.pending += ranks.add_up(sums.where(sums.isfinite().all(), 0))
        self.steps += 1
        if self.steps % STEPS_TO_A_MOVE == 0:
            if (rows := self.pending[-1, 0].sum()) > 0:
                self._move(self.pending.permute(1, 2, 0) / rows)
            with ranks.together():
                if ranks.add_up(self.gradients).any() and "metric" in self._names:
                    metric = (self.gradients / self.gradients.mean()).clamp(min=LEAST_METRIC)
                    self.get_buffer("metric").lerp_(metric, METRIC_RATE)
            self.pending.zero_(), self.gradients.zero_()

    def weigh(self, squares: Tensor) -> None:
        """Take in what an error in each value [S, V] now costs. Only the proportions count, as a loss may be scaled."""
        self.gradients += (squares / squares.mean()).nan_to_num(0, 0, 0)

    def _move(self, means: Tensor) -> None:
        self.use.lerp_(means[..., -1], RATE)
        moves, (s, k, _) = RATE * means[..., :-1] / self.use[..., None].clamp(min=1e-20), means.shape
        own = self.prototypes.view(s, k, s, -1).diagonal(0, 0, 2).movedim(2, 0) if self._start.wide else self.prototypes
        own += moves
        if self._start.free_zero:
            own[:, 0] = 0
