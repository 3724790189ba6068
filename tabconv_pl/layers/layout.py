"""How a layer's input is cut into subvectors."""

from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from tabconv_pl.layers.window import DenseLayer, Window

LAYOUTS = ("pixel", "im2col")
BLOCK = 64  # the engine encodes so many channels at a time, so none may leave its block


@dataclass(frozen=True)
class Layout:
    """The rows that a layer encodes, and their split into `s` subspaces whose lengths differ by one at most.

    pixel: a row is the channels of one input pixel. It is encoded once, and each tap has its own table.
    im2col: a row is the whole patch under the kernel, channel by channel, as in the paper.

    `order` lists the row's values in the order that they are dealt into subspaces, if that is not their own.
    """

    name: str
    window: Window
    channels: int
    s: int
    order: tuple[int, ...] | None = None

    @classmethod
    def of(cls, layer: DenseLayer, name: str, s: int = 1, order: tuple[int, ...] | None = None) -> "Layout":
        return cls(name, Window.of(layer), layer.weight.shape[1] * getattr(layer, "groups", 1), s, order)

    @property
    def width(self) -> int:
        """Values in a row."""
        return self.channels * (self.window.taps // self.taps)

    @property
    def taps(self) -> int:
        """Rows that one output position looks up."""
        return self.window.taps if self.name == "pixel" else 1

    @property
    def v(self) -> int:
        return -(-self.width // self.s)

    @property
    def is_blockwise(self) -> bool:
        """Whether each subvector is of one pixel and lies within one block, so that the layer before can encode it."""
        whole = self.s * self.v == self.channels == self.width and (BLOCK % self.v == 0 or self.channels <= BLOCK)
        in_blocks = all(place // BLOCK == channel // BLOCK for place, channel in enumerate(self.order or ()))
        return whole and in_blocks and (self.name == "pixel" or not self.window.kernel)

    def balanced(self, importance: Tensor) -> "Layout":
        """Deal the channels so that each subspace has some that matter and some that do not.

        A subspace spends its K prototypes on the channels that matter, so its error goes with the geometric mean of
        their `importance` [width], the variance times the metric. The sum of those means is least when all are equal.
        """
        if self.name != "pixel" or self.v == 1 or self.s == 1 or not self.is_blockwise:
            return self
        order = []
        for block in torch.arange(self.width, device=importance.device).split(BLOCK):
            rounds = block[importance[block].argsort(descending=True, stable=True)].view(self.v, -1)
            rounds[1::2] = rounds[1::2].flip(1)
            order += rounds.T.flatten().tolist()
        return replace(self, order=tuple(order))

    def rows(self, x: Tensor) -> Tensor:
        """The layer's input as [N, rows, width]."""
        pixels = self.window.pixels(x)
        if self.name == "pixel":
            return pixels
        sources = self.window.sources(self.window.size_of(x)).to(x.device, torch.int64)
        return pad(pixels, (0, 0, 0, 1))[:, sources].transpose(2, 3).flatten(2)  # source -1 is the row of zeros

    def sources(self, size: tuple[int, ...]) -> Tensor:
        """int32 [positions, taps]: the rows that each position looks up, or -1."""
        if self.name == "pixel":
            return self.window.sources(size)
        return torch.arange(len(self.window.sources(size)), dtype=torch.int32)[:, None]

    def matrix(self, weight: Tensor) -> Tensor:
        """A dense layer's weight [C_out, C_in, *kernel] as [taps, width, C_out]. Groups become diagonal blocks."""
        if (groups := self.channels // weight.shape[1]) > 1:
            blocks = weight.unflatten(0, (groups, -1)).movedim(0, -1).diag_embed(dim1=0, dim2=2)
            weight = blocks.flatten(2, 3).flatten(0, 1)
        return weight.reshape(len(weight), self.width, self.taps).permute(2, 1, 0)

    def weights(self, matrix: Tensor) -> Tensor:
        """[taps, width, C_out] to [taps, S, V, C_out]."""
        return self.split(matrix.permute(2, 0, 1)).movedim(0, -1)

    def split(self, rows: Tensor) -> Tensor:
        """[..., width] to [..., S, V]. The shorter subspaces end in a zero."""
        if self.order:
            rows = _columns(rows, _indices(self.order)[0])
        if self.width % self.s:
            slots = _slots(self.width, self.s).to(rows.device)
            rows = rows.new_zeros(*rows.shape[:-1], self.s * self.v).index_copy_(-1, slots, rows)
        return rows.unflatten(-1, (self.s, self.v))

    def join(self, subvectors: Tensor) -> Tensor:
        """The inverse of `split`."""
        rows = subvectors.flatten(-2)
        if self.width % self.s:
            rows = _columns(rows, _slots(self.width, self.s))
        return _columns(rows, _indices(self.order)[1]) if self.order else rows


def _columns(rows: Tensor, indices: Tensor) -> Tensor:
    """On a matrix, `index_select` and its gradient are many times faster than on more axes."""
    columns = rows.reshape(-1, rows.shape[-1]).index_select(1, indices.to(rows.device))
    return columns.view(*rows.shape[:-1], len(indices))


@lru_cache(maxsize=512)
@torch.inference_mode(False)
def _indices(order: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The order and its inverse."""
    return torch.tensor(order), torch.tensor(order).argsort()


@lru_cache(maxsize=512)
@torch.inference_mode(False)
def _slots(width: int, s: int) -> Tensor:
    """Where each value of a row lies among S × V, when S does not divide the width."""
    short, long_count = divmod(width, s)
    lengths = short + (torch.arange(s) < long_count)
    return (torch.arange(short + 1) < lengths[:, None]).flatten().nonzero()[:, 0]
