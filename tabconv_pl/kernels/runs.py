"""How `native/graph/` will cut a layer's inputs into lists.

Fitting picks its steps so that most lists' sums fit in 16 bits, and must give the same model without the native
module. A wrong forecast would cost speed, and change no result.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

BLOCK = 64  # of outputs
PAIR_SLICE_BYTES = 24 << 10
LONGEST_SPAN, LONGEST_SEGMENT = 16, 256
LARGEST_WORD = 32767  # of a sum of products


@dataclass(frozen=True)
class Runs:
    """The pixels under one row of a kernel are read as a single run."""

    taps: tuple[int, ...]  # those that the runs cover: in a tiny map some see only padding
    span: int  # the taps of one run

    @classmethod
    def of(cls, sources: Tensor, kernel: int = 1) -> "Runs":
        """For sources [positions, taps], with so many consecutive pixels in a kernel's row."""
        live = (sources >= 0).any(0).view(-1, kernel)
        live[0, 0] |= not live.any()
        first, last = live.any(0).nonzero()[[0, -1], 0].tolist()
        taps = torch.arange(live.numel()).view(live.shape)[live.any(1), first : last + 1]
        return cls(tuple(taps.flatten().tolist()), taps.shape[1] if taps.shape[1] <= LONGEST_SPAN else 1)


def chunk_of(pairs: int, span: int, outputs: int) -> int:
    """The pairs of channels in one list. `native/kernels/lists.h` has the terms."""
    row_blocks = next(count for count in (2, 3, 1) if -(-outputs // BLOCK) % count == 0)
    most = max(min(PAIR_SLICE_BYTES // (2 * span * row_blocks * BLOCK), LONGEST_SEGMENT // span) // 8, 1)
    eights = -(-pairs // 8)
    even = [count for count in range(most // 2 + 1, most + 1) if eights % count == 0]
    return 8 * max(even, default=-(-eights // -(-eights // most)))
