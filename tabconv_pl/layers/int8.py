"""The layer that keeps its products, in integers."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tabconv_pl.kernels import backend_for
from tabconv_pl.kernels.reference import TOP_LEVEL, levels_of
from tabconv_pl.layers.guard import FixedPrecision, guarded
from tabconv_pl.layers.window import Window
from tabconv_pl.precision import as_float64

PAIRED_WITHIN = 16  # channels
TOP_WEIGHT = {False: 127, True: 64}  # by whether the inputs are signed


class Int8Layer(FixedPrecision):
    """Round each input to a level, multiply by 8-bit weights, and add exactly.

    Where no input can be negative, the native kernels skip the pairs of channels that are zero.

    Attributes:
        matrix: int8 [taps, C_in, C_out].
        input_scales: [C_in], levels for one unit of each input.
        zeros: uint8 [C_in], the level of zero.
        order: int32 [C_in], the channels in pairs that tend to be zero together. It changes only the speed.
        scale, bias: [C_out], from a sum to an output.
    """

    matrix: Tensor
    input_scales: Tensor
    zeros: Tensor
    order: Tensor
    scale: Tensor
    bias: Tensor

    def __init__(
        self,
        window: Window,
        matrix: Tensor,
        input_scales: Tensor,
        zeros: Tensor,
        order: Tensor,
        scale: Tensor,
        bias: Tensor,
    ) -> None:
        super().__init__()
        self.window = window
        inputs, outputs = {"input_scales": input_scales, "zeros": zeros, "order": order}, {"scale": scale, "bias": bias}
        for name, tensor in ({"matrix": matrix} | inputs | outputs).items():
            self.register_buffer(name, tensor.contiguous())
        if not self._is_sound():
            raise ValueError("its tensors do not fit each other")

    @property
    def channels(self) -> int:
        return self.matrix.shape[1]

    @property
    def outputs(self) -> int:
        return self.matrix.shape[2]

    @property
    def signed(self) -> bool:
        return bool(self.zeros.any())

    def size_of(self, x: Tensor) -> tuple[int, ...]:
        return self.window.checked_size(x, self.channels)

    def forward(self, x: Tensor) -> Tensor:
        return guarded(self._kernels, x, self.window)

    def _kernels(self, x: Tensor) -> Tensor:
        if (backend := backend_for(x.device, self.training)) != "torch":
            from tabconv_pl.layers import fused  # needs the native module

            if (out := fused.run(self, x, backend)) is not None:
                return out
        return self.in_pytorch(x.detach(), torch.float64)

    def in_pytorch(self, x: Tensor, sums: torch.dtype) -> Tensor:
        """The definition. In float64 the sums are exact."""
        spread = (-1, *[1] * len(self.size_of(x)))
        zeros = self.zeros.float().view(spread)
        levels = levels_of(x.float(), self.input_scales.view(spread), zeros) - zeros
        factors = levels, self.window.as_weight(self.matrix)
        levels, weight = (as_float64(factor) if sums == torch.float64 else factor.to(sums) for factor in factors)
        out = self.window.convolve(levels, weight, None).float().to(x.device)
        out = (out * self.scale.view(spread) + self.bias.view(spread)).to(x.dtype)
        return out.contiguous() if x.is_contiguous() else out

    def used_pairs(self, x: Tensor) -> Tensor:
        """bool [N, pixels, pairs]: those that the kernels do not skip."""
        levels = levels_of(self.window.pixels(x.float()), self.input_scales, self.zeros)
        used = pad((levels != 0)[..., self.order], (0, self.channels % 2))
        return used[..., 0::2] | used[..., 1::2] | self.signed

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.outputs}, kernel={self.window.kernel}, signed={self.signed}"

    def _is_sound(self) -> bool:
        if self.matrix.ndim != 3 or not self.matrix.numel():
            return False
        inputs, outputs = (self.channels,), (self.outputs,)
        wanted = [(torch.int8, (self.window.taps, *inputs, *outputs)), (torch.float32, inputs), (torch.uint8, inputs)]
        wanted += [(torch.int32, inputs), (torch.float32, outputs), (torch.float32, outputs)]
        channels, top = torch.arange(self.channels, device=self.matrix.device), TOP_WEIGHT[self.signed]
        return (
            [(tensor.dtype, tensor.shape) for tensor in self.buffers()] == wanted
            and -top <= int(self.matrix.min()) <= int(self.matrix.max()) <= top
            and int(self.zeros.max()) <= TOP_LEVEL
            and channels.equal(self.order.sort().values.long())
            and (channels // PAIRED_WITHIN).equal(self.order.long() // PAIRED_WITHIN)
        )
