"""The encoder protocol: an `Encoder` learns a `Codebook`, whose `Coder` is all that inference keeps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag


class Coder(nn.Module, ABC):
    """Maps subvectors [N, S, V] to indices [N, S].

    Its state is the tensors given to its constructor, kept as buffers under the arguments' names.
    A model file names its coders, and `load` knows those whose classes have already been imported.
    """

    known: ClassVar[dict[str, type["Coder"]]] = {}
    derived: ClassVar[tuple[str, ...]] = ()  # tensors that the constructor can compute, so a file leaves them out

    def __init_subclass__(cls) -> None:
        Coder.known[cls.__name__] = cls

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.contiguous())

    @abstractmethod
    def forward(self, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def operations(self) -> int:
        """Multiplications, additions and comparisons to encode one subvector."""

    def fits(self, s: int, k: int, v: int) -> bool:
        """Whether tensors read from a file suit a layer of this shape."""
        return True

    def has(self, **tensors: tuple[object, ...]) -> bool:
        """Whether each named tensor has this dtype and then this shape."""
        return all(
            (self.get_buffer(name).dtype, *self.get_buffer(name).shape) == kind for name, kind in tensors.items()
        )


@dataclass(frozen=True)
class Codebook:
    """A coder and, for each index that it gives, the prototype that stands for it.

    Prototypes are [S, K, V], or [S, K, S·V] if a whole row is the sum of one prototype from each subspace.
    """

    coder: Coder
    prototypes: Tensor
    wide: bool = False
    free_zero: ClassVar[bool] = False  # as in `Encoder`
    use: Tensor | None = field(default=None, kw_only=True)  # [S, K], from `counted_on`

    def __post_init__(self) -> None:
        self.coder.eval()

    def decode(self, codes: Tensor) -> Tensor:
        """Indices [N, S] to the subvectors [N, S, V] that they stand for."""
        s, k, width = self.prototypes.shape
        indices, prototypes = flat_indices(codes, k), self.prototypes.flatten(0, 1)
        if self.wide:
            return embedding_bag(indices, prototypes, mode="sum").view(-1, s, width // s)
        return prototypes.index_select(0, indices.flatten()).view(-1, s, width)

    def tabulate(self, weights: Tensor) -> Tensor:
        """Weights [taps, S, V, C_out] to the table [taps, S, K, C_out]."""
        if self.wide:
            return torch.stack([self.prototypes @ tap for tap in weights.flatten(1, 2)])
        return self.prototypes @ weights

    def counted_on(self, rows: Tensor) -> "Codebook":
        """The same codebook, knowing the share of these rows that each prototype stands for."""
        s, k, _ = self.prototypes.shape
        counts = flat_indices(self.coder(rows), k).flatten().bincount(minlength=s * k)
        return replace(self, use=counts.view(s, k) / len(rows))

    def moved_to(self, prototypes: Tensor) -> "Codebook":
        """The codebook with other prototypes, as training gives them. By default the coder stays as it is."""
        return replace(self, prototypes=prototypes)

    def recoded(self) -> "Codebook":
        """With a coder for prototypes that have moved far, since they have followed the data. By default the same."""
        return self

    def problem(self, rows: Tensor, k: int) -> str | None:
        """How this codebook breaks the contract of `Encoder.fit` on these rows, if it does."""
        _, s, v = rows.shape
        shape, v = self.prototypes.shape, s * v if self.wide else v
        if len(shape) != 3 or (shape[0], shape[2]) != (s, v) or not 1 <= shape[1] <= k:
            return f"prototypes of shape {list(shape)}, not [{s}, at most {k}, {v}]"
        if self.prototypes.dtype != torch.float32 or not self.prototypes.isfinite().all():
            return "prototypes that are not finite float32"
        codes = self.coder(rows)
        if (
            codes.shape != rows.shape[:2]
            or codes.is_floating_point()
            or codes.min() < 0
            or int(codes.max()) >= shape[1]
        ):
            return f"a coder whose result is not [N, {s}] indices below {shape[1]}"
        return None


class Encoder(ABC):
    """Learns how to quantise subvectors. Subclass it and name the class in `TabConvConfig.encoder`."""

    free_zero: ClassVar[bool] = False  # prototype 0 is always zero, and a sample is mostly zeros that teach nothing

    @property
    def title(self) -> str:
        """What reports call it."""
        return type(self).__name__

    @abstractmethod
    def fit(self, rows: Tensor, k: int, metric: Tensor, seed: int) -> Codebook:
        """Learn at most `k` prototypes in each subspace.

        Args:
            rows: [N, S, V], a finite float32 sample of the layer's input. N may be less than `k`.
            k: The most prototypes that a subspace may have.
            metric: [S, V], positive. An error `e` in a subvector costs `Σ metric · e²`. It may be ignored.
            seed: From 0 to 2³¹ − 1. The same seed must give the same codebook.
        """

    def check(self, k: int) -> None:  # noqa: B027
        """Raise a `TabConvError` if this `k` is impossible. Called before any work."""

    def operations(self, k: int, v: int) -> int:
        """What encoding a subvector will cost, to judge if a layer is worth converting. By default a full search."""
        return search_operations(k, v)

    def coder_bytes(self, k: int, v: int) -> int:
        """What the coder will hold for one subspace, to keep within a limit on bytes."""
        return 4 * k * (v + 1)


def search_operations(k: int, v: int) -> int:
    return 2 * k * v + k - 1


def flat_indices(codes: Tensor, k: int) -> Tensor:
    """Indices [N, S] into each subspace's K, as indices into all S·K."""
    return codes + torch.arange(codes.shape[1], dtype=torch.int32, device=codes.device) * k
