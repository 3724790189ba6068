"""The layer that replaces a convolution or a linear layer."""

from math import gcd

import torch
from torch import Tensor, nn

from tabconv_pl.encoders import Codebook, Coder
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers.layout import Layout
from tabconv_pl.runtime import backend_for, kernels_for

# The rows of so many subspaces can be added as bytes. Narrow entries are int8 with a coarser step.
BYTE_SUM_GROUPS = {"int8": 4, "narrow": 8}
ENTRIES = (*BYTE_SUM_GROUPS, "float32")


class TableLayer(nn.Module):
    """Encode the input's subvectors, look up a table row for each, and add the rows.

    In eval mode on the CPU it runs the native kernels, otherwise their PyTorch reference.

    Attributes:
        table: [taps, S, K, C_out], int8 or float32.
        scale: [C_out], the value of one int8 step; None for a float table.
        bias: [C_out]; None if the table includes it.
        relu: Whether the ReLU that follows is applied in the same pass.
    """

    table: Tensor
    scale: Tensor | None
    bias: Tensor | None

    def __init__(
        self, layout: Layout, coder: Coder, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool = False
    ) -> None:
        super().__init__()
        self.layout, self.coder, self.relu = layout, coder, relu
        self.register_buffer("table", table.contiguous())
        self.register_buffer("scale", scale)
        self.register_buffer("bias", bias)

    @classmethod
    def tabulate(cls, layout: Layout, codebook: Codebook, matrix: Tensor, bias: Tensor, entries: str) -> "TableLayer":
        """Multiply the prototypes by the weights `matrix` [taps, width, C_out], once and for all."""
        table = codebook.tabulate(layout.split(matrix.mT).movedim(1, -1))
        if entries != "float32":
            scale = int8_step(table, BYTE_SUM_GROUPS[entries])
            return cls(layout, codebook.coder, table.div_(scale).round_().to(torch.int8), scale, bias.clone()).eval()
        if layout.name == "im2col":  # every position reads the first subspace, so that can carry the bias
            table[0, 0] += bias
            return cls(layout, codebook.coder, table, None, None).eval()
        return cls(layout, codebook.coder, table, None, bias.clone()).eval()

    @property
    def k(self) -> int:
        return self.table.shape[2]

    @property
    def outputs(self) -> int:
        return self.table.shape[3]

    @property
    def entries(self) -> str:
        return "float32" if self.scale is None else "int8"

    def size_of(self, x: Tensor) -> tuple[int, ...]:
        """The spatial size of an input, which must have this layer's channels."""
        layout = self.layout
        axis = layout.window.channel_axis(x)
        if axis < 0 or x.shape[axis] != layout.channels:
            raise TabConvError(f"A table layer with {layout.channels} input channels got the shape {list(x.shape)}.")
        return layout.window.size_of(x)

    def forward(self, x: Tensor) -> Tensor:
        if (backend := backend_for(x.device, self.training)) != "torch":
            from tabconv_pl.layers import fused  # needs the native module

            if (out := fused.run(self, x, backend)) is not None:
                return out
        layout, sources = self.layout, self.layout.sources(self.size_of(x))
        subvectors = layout.split(layout.rows(x.detach().float()))
        codes = self.coder(subvectors.flatten(0, 1)).to(torch.int16).reshape(subvectors.shape[:3])
        kernels = kernels_for(x.device, self.training)
        out = kernels.lookup(codes, sources, self.table, self.scale, self.bias, self.relu)
        return layout.window.image(out, x).to(x.dtype)

    def extra_repr(self) -> str:
        layout = self.layout
        return (
            f"{layout.channels}, {self.outputs}, kernel={layout.window.kernel}, layout={layout.name}, "
            f"S={layout.s}, V={layout.v}, K={self.k}, entries={self.entries}, relu={self.relu}"
        )


def int8_step(table: Tensor, group: int) -> Tensor:
    """For each output, the finest step at which entries fit in a byte, and so does the spread of a group's sum.

    The kernels then add a group's rows as bytes, which is nearly twice as fast. Most subspaces span a small part
    of the largest one's range, so this costs little or no resolution.
    """
    low, high = table.amin(2), table.amax(2)
    step = torch.maximum(high, -low).amax((0, 1)) / 127
    group = gcd(group, table.shape[1])
    if group >= BYTE_SUM_GROUPS["int8"]:
        spread = (high - low).unflatten(1, (-1, group)).sum(2).amax((0, 1))
        step = torch.maximum(step, spread / (255 - group))  # rounding widens each member by under a step
    return torch.where(step > 0, step, 1)
