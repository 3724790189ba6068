"""Interleaved timing."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from torch import Tensor

from tabconv_pl.errors import TabConvError
from tabconv_pl.support.progress import track

Contender = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Timing:
    """Contenders take turns, so that a slow minute of the machine falls on all of them."""

    batch_sizes: tuple[int, ...]
    threads: int
    turns: int = 9
    turn_seconds: float = 0.3
    pause_seconds: float = 0.1  # lets the last contender's threads stop spinning

    def __post_init__(self) -> None:
        if min(self.batch_sizes, default=0) < 1 or self.threads < 1:
            raise TabConvError("Batch sizes and threads must be 1 or more.")

    def microseconds(self, contenders: Mapping[str, Contender], batches: list[Tensor]) -> dict[str, dict[str, float]]:
        """For each contender, the median time for one image and its quartiles.

        Each call gets the next batch: the same image over and over would find its table rows in the cache.
        """
        times: dict[str, list[float]] = {name: [] for name in contenders}
        streams = {name: cycle(batches) for name in contenders}
        for _ in track(range(self.turns), f"Timing batch {len(batches[0])}"):
            for name, contender in contenders.items():
                time.sleep(self.pause_seconds)
                contender(next(streams[name]))  # refills the caches and wakes the threads
                times[name] += self._turn(contender, streams[name])
        quartiles = {
            name: np.percentile(values, [50, 25, 75]) * 1e6 / len(batches[0]) for name, values in times.items()
        }
        return {
            name: dict(zip(("median", "low", "high"), q.round(1).tolist(), strict=True))
            for name, q in quartiles.items()
        }

    def _turn(self, contender: Contender, stream: Iterator[Tensor]) -> list[float]:
        times: list[float] = []
        while not times or sum(times) < self.turn_seconds:
            batch, start = next(stream), time.perf_counter()
            contender(batch)
            times.append(time.perf_counter() - start)
        return times
