"""Cut a trace into native segments and the calls that stay in PyTorch, and run them in turn."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_unflatten

from tabconv_pl.engine.comparison import disagreements
from tabconv_pl.engine.lowering import holds_for_any_batch
from tabconv_pl.engine.segment import Segment, lacks_in
from tabconv_pl.engine.trace import Call, Node, Trace, nodes_in


class Schedule:
    """With the back end `torch`, every call stays in PyTorch. So does one that the engine gets wrong on the `samples`.

    Attributes:
        in_pytorch: For each call that stays, what the engine lacks.
        whole: The segment, if it is the whole network and gives one tensor.
        any_batch: Whether the schedule holds for every batch size.
    """

    def __init__(self, trace: Trace, backend: str, samples: Sequence[list[Tensor]] = ()) -> None:
        self.trace = trace
        self.in_pytorch: dict[str, str] = {}
        self.stages: list[Any] = list(trace.calls)
        self.whole: Any = None
        self.any_batch = False
        if backend != "torch":
            self._lower(backend, samples)
        last_reader = {node: stage for stage in self.stages for node in stage.operands}
        kept = set(nodes_in(trace.output[0]))
        self._spent = [[x for x in set(stage.operands) - kept if last_reader[x] is stage] for stage in self.stages]

    @torch.no_grad()
    def __call__(self, inputs: list[Tensor], timings: list[tuple[Any, float]] | None = None) -> Any:
        """`timings` gains each native step and its seconds."""
        values = dict(zip(self.trace.inputs, inputs, strict=True))
        for stage, spent in zip(self.stages, self._spent, strict=True):
            operands = [values[node] for node in stage.operands]
            if timings is None or isinstance(stage, Call):
                results = stage(*operands)
            else:
                results = stage(*operands, seconds=(seconds := np.zeros(len(stage.steps))))
                timings += zip(stage.steps, seconds.tolist(), strict=True)
            values.update(zip(stage.results, results, strict=True))
            for node in spent:
                del values[node]
        leaves, nesting = self.trace.output
        copies = (x.clone() if isinstance(x, Tensor) else x for x in leaves)
        return tree_unflatten([values[x] if isinstance(x, Node) else x for x in copies], nesting)

    def _lower(self, backend: str, samples: Sequence[list[Tensor]]) -> None:
        calls, (leaves, nesting), uses = self.trace.calls, self.trace.output, self.trace.uses()
        self.in_pytorch = lacks_in(self.trace)
        self.in_pytorch |= disagreements(self.trace, self.in_pytorch, backend, samples)
        self.stages = []
        for batch, run in groupby(calls, lambda call: call.name not in self.in_pytorch and call.results[0].shape[:1]):
            together = list(run)
            self.stages += [Segment(together, uses, backend)] if batch else together
        if len(self.stages) == 1 and not self.in_pytorch:
            self.any_batch = not self.trace.reads_batch_size and all(map(holds_for_any_batch, calls))
            self.any_batch &= all(isinstance(leaf, Node) for leaf in leaves)
            if nesting.is_leaf() and (self.stages[0].operands, self.stages[0].results) == (self.trace.inputs, leaves):
                self.whole = self.stages[0]


def listed(lacks: dict[str, str], most: int = 3) -> str:
    """The parts that stay in PyTorch, up to `most` for each reason."""
    names = defaultdict(list)
    for name, reason in lacks.items():
        names[reason].append(name)
    return "; ".join(
        f"{', '.join(group[:most])}{f' and {len(group) - most} more' * (len(group) > most)} ({reason})"
        for reason, group in names.items()
    )
