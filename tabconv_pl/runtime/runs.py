"""How the kernels walk an image: the pixels under one row of a kernel are read as a single run."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

BLOCK = 64  # of outputs
PAIR_SLICE_BYTES, TABLE_SLICE_BYTES = 24 << 10, 256 << 10  # they are to stay in the first and in the second cache
LONGEST_SPAN, LONGEST_SEGMENT, LONGEST_LINE = 16, 256, 8192
LARGEST_WORD = 32767  # of a sum of products


@dataclass(frozen=True, eq=False)
class Runs:
    """The image laid out as lines, with its padding, in which each run is `span` consecutive places."""

    lines: Tensor  # int32 [lines, places]: the pixel at each place, or -1
    starts: Tensor  # int32 [positions, runs]: the first place of each run
    taps: tuple[int, ...]  # the kernel's taps that the runs cover, in their order

    @classmethod
    def of(cls, sources: Tensor, width: int = 1, kernel: int = 1, stride: int = 1) -> "Runs":
        """For sources [positions, taps], with so many positions in a row, and consecutive pixels in a kernel's row."""
        live = (sources >= 0).any(0).view(-1, kernel)  # in a tiny map some taps see only padding
        live[0, 0] |= not live.any()
        first, last = live.any(0).nonzero()[[0, -1], 0].tolist()
        taps = torch.arange(live.numel()).view(live.shape)[live.any(1), first : last + 1]
        span = taps.shape[1] if taps.shape[1] <= LONGEST_SPAN else 1
        width = width if width * min(stride, span) <= LONGEST_LINE else 1
        reads = sources[:, taps.flatten()].view(-1, width, taps.numel() // span, span).transpose(1, 2)
        places = torch.arange(width)[:, None] * min(stride, span) + torch.arange(span)
        lines = reads.new_empty(*reads.shape[:2], int(places.max()) + 1)
        lines[:, :, places] = reads
        lines, numbers = lines.flatten(0, 1).unique(dim=0, return_inverse=True)
        starts = numbers.view(len(reads), 1, -1) * lines.shape[1] + places[:, :1]
        return cls(lines, starts.flatten(0, 1).int(), tuple(taps.flatten().tolist()))

    @property
    def span(self) -> int:
        return len(self.taps) // self.starts.shape[1]

    @cached_property
    def sources(self) -> Tensor:
        """[positions, taps]: the pixel that each of the covered taps reads."""
        return self.lines.flatten()[(self.starts[..., None] + torch.arange(self.span)).flatten(1)]

    @cached_property
    def in_place(self) -> Tensor | None:
        """The first pixel of each run, if the image holds them all as it is."""
        runs = self.sources.view(*self.starts.shape, -1)
        return runs[..., 0] if runs.min() >= 0 and (runs.diff() == 1).all() else None


def row_blocks(outputs: int) -> int:
    """The blocks of outputs that one item of a list serves: several if they come out even."""
    blocks = -(-outputs // BLOCK)
    return next(count for count in (2, 3, 1) if blocks % count == 0)


def chunk_of(words: int, span: int, outputs: int, k: int = 0) -> int:
    """The pairs of channels, or with `k` the subspaces, in one list. `native/kernels/lists.h` has the terms."""
    fitting = (TABLE_SLICE_BYTES // k if k else PAIR_SLICE_BYTES // 2) // (span * row_blocks(outputs) * BLOCK)
    most = max(min(fitting, LONGEST_SEGMENT // span) // 8, 1)
    eights = -(-words // 8)
    even = [count for count in range(most // 2 + 1, most + 1) if eights % count == 0]
    return 8 * max(even, default=-(-eights // -(-eights // most)))
