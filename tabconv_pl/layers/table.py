"""The layer that replaces a convolution or a linear layer."""

import torch
from torch import Tensor

from tabconv_pl.encoders import Codebook, Coder
from tabconv_pl.kernels import backend_for, kernels_for
from tabconv_pl.kernels.reference import has_free_zero
from tabconv_pl.layers.entries import int8_table
from tabconv_pl.layers.factors import Factors
from tabconv_pl.layers.guard import FixedPrecision, guarded
from tabconv_pl.layers.layout import Layout
from tabconv_pl.layers.window import Window


class TableLayer(FixedPrecision):
    """Encode the input's subvectors, look up a table row for each, and add the rows.

    In eval mode on the CPU it runs the native kernels, otherwise their PyTorch reference.

    Attributes:
        table: [taps, S, K, C_out], int8 or float32.
        scale: [C_out], the value of one int8 step; None for a float table.
        bias: [C_out]; None if the table includes it.
        relu: Whether the ReLU that follows is applied in the same pass.
        factors: What the table was made from, if a file may store that in its place.
    """

    table: Tensor
    scale: Tensor | None
    bias: Tensor | None

    def __init__(
        self,
        layout: Layout,
        coder: Coder,
        table: Tensor,
        scale: Tensor | None,
        bias: Tensor | None,
        relu: bool = False,
        factors: Factors | None = None,
    ) -> None:
        super().__init__()
        self.layout, self.coder, self.relu, self.factors = layout, coder, relu, factors
        self.register_buffer("table", table.contiguous())
        self.register_buffer("scale", scale)
        self.register_buffer("bias", bias)

    @classmethod
    def tabulate(cls, layout: Layout, codebook: Codebook, matrix: Tensor, bias: Tensor, entries: str) -> "TableLayer":
        """Multiply the prototypes by the weights `matrix` [taps, width, C_out], once and for all."""
        weights = layout.split(matrix.mT).movedim(1, -1)
        if entries != "float32":
            table, scale, factors = int8_table(codebook, weights, entries)
            return cls(layout, codebook.coder, table, scale, bias.clone(), factors=factors).eval()
        table = codebook.tabulate(weights)
        if layout.name == "im2col":  # every position reads the first subspace, so that can carry the bias
            table[0, 0] += bias
            return cls(layout, codebook.coder, table, None, None).eval()
        return cls(layout, codebook.coder, table, None, bias.clone()).eval()

    @property
    def window(self) -> Window:
        return self.layout.window

    @property
    def k(self) -> int:
        return self.table.shape[2]

    @property
    def outputs(self) -> int:
        return self.table.shape[3]

    @property
    def entries(self) -> str:
        return "float32" if self.scale is None else "int8"

    @property
    def free_zero(self) -> bool:
        return has_free_zero(self.table)

    def codes_of(self, x: Tensor) -> Tensor:
        """int16 [N, rows, S]."""
        subvectors = self.layout.split(self.layout.rows(x.detach().float()))
        return self.coder(subvectors.flatten(0, 1)).to(torch.int16).reshape(subvectors.shape[:3])

    def size_of(self, x: Tensor) -> tuple[int, ...]:
        return self.window.checked_size(x, self.layout.channels)

    def forward(self, x: Tensor) -> Tensor:
        return guarded(self._kernels, x, self.window)

    def _kernels(self, x: Tensor) -> Tensor:
        if (backend := backend_for(x.device, self.training)) != "torch":
            from tabconv_pl.layers import fused  # needs the native module

            if (out := fused.run(self, x, backend)) is not None:
                return out
        layout, sources = self.layout, self.layout.sources(self.size_of(x))
        kernels = kernels_for(x.device, self.training)
        out = kernels.lookup(self.codes_of(x), sources, self.table, self.scale, self.bias, self.relu)
        return layout.window.image(out, x).to(x.dtype)

    def extra_repr(self) -> str:
        layout = self.layout
        return (
            f"{layout.channels}, {self.outputs}, kernel={layout.window.kernel}, layout={layout.name}, "
            f"S={layout.s}, V={layout.v}, K={self.k}, entries={self.entries}, relu={self.relu}"
        )
