"""What a plan says of a layer: its kind, with the settings and the reason. The class of a kind is its handler."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from math import prod
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from tabconv_pl.fit.layer_data import LayerData
from tabconv_pl.kernels.graph import Graph, arrays, native
from tabconv_pl.layers import ConvertedLayer, Window
from tabconv_pl.network.checks import Obstacle
from tabconv_pl.network.modules import stored_bytes
from tabconv_pl.network.probe import ProbedLayer


class Reason(StrEnum):
    """Why a layer is no table, or how it departs from the config. The words are the report's."""

    SETTING = "per-layer setting"
    FIRST = "first layer"
    LAST = "last layer"
    TOO_NARROW = "fewer values than S or V needs"
    COSTS_MORE = "tables would cost more"
    GROUPED = "grouped convolution: tables would cost more"
    WITHIN_LIMITS = "chosen within the limits"
    QUICKER = "quicker than a harmless table"
    MASKED = "masked"
    QUALITY = "to keep the quality"
    NO_INT8 = "too wide for int8"
    NO_REFIT = "too wide to refit"


class Cost(NamedTuple):
    """For the probe's images. The taps in the padding count; activations, pooling and residual additions do not."""

    operations: int
    bytes: int
    scratch_bytes: int = 0  # that fitting it takes for a while


@dataclass(frozen=True)
class Kind(ABC):
    """Plain data. Two that are equal fit the same layer, whatever their reasons."""

    name: ClassVar[str]
    reason: Reason | Obstacle | None = field(default=None, compare=False)

    @abstractmethod
    def cost(self, layer: ProbedLayer, density: float = 1.0) -> Cost:
        """What it will cost, if this share of its terms are not skipped."""

    @abstractmethod
    def cycles(self, costs: Any, layer: ProbedLayer, density: float, signed: bool) -> float:
        """What it will take, from the layer's `costs_on` a target. `signed` says whether inputs can be negative."""

    @staticmethod
    @abstractmethod
    def measured(layer: ProbedLayer, density: float) -> dict[str, Any]:
        """The fields of a `LayerReport` for a layer that is of this kind now. Operations are for one image."""

    @staticmethod
    def paper_cost(layer: ProbedLayer, k: int | None) -> tuple[float, float] | None:
        """The operations for one image and the bytes by the paper's count, unless that takes it for a dense layer."""
        return None


@dataclass(frozen=True)
class Exact(Kind):
    """The layer stays as it is, so there is nothing to fit, store or lower."""

    name = "exact"

    def cost(self, layer: ProbedLayer, density: float = 1.0, folds_a_norm: bool = False) -> Cost:
        """A sum of D products takes D − 1 additions, and one more for a bias or a batch norm that folds into one."""
        unbiased = layer.usage.output_values if layer.module.bias is None and not folds_a_norm else 0
        return Cost(2 * layer.multiply_accumulates - unbiased, stored_bytes(layer.module))

    def cycles(self, costs: Any, layer: ProbedLayer, density: float, signed: bool) -> float:
        return costs.float32(layer.groups)

    @staticmethod
    def measured(layer: ProbedLayer, density: float) -> dict[str, Any]:
        return {"operations": Exact().cost(layer).operations // layer.images}


@dataclass(frozen=True)
class Converted(Kind):
    """A kind that puts a `layer_type` in the layer's place."""

    layer_type: ClassVar[type[ConvertedLayer]]

    def __init_subclass__(cls) -> None:
        cls.layer_type.handler = cls

    @property
    def needs_targets(self) -> bool:
        """Whether `fit` reads the layer's outputs in the original network."""
        return False

    @abstractmethod
    def fit(self, data: LayerData) -> tuple[ConvertedLayer, Any]:
        """The layer, and what retraining would start from if it can learn."""

    @staticmethod
    @abstractmethod
    def describe(layer: Any) -> dict[str, Any]:
        """The JSON that a model file holds beside the layer's tensors."""

    @staticmethod
    @abstractmethod
    def restore(window: Window, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> ConvertedLayer:
        """From a file, in which nothing is trusted. Raises a ValueError if the tensors do not fit each other."""

    @staticmethod
    def derived(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The layer's `derivable` tensors that are missing. A file leaves out those that come back to the bit."""
        return {}

    @staticmethod
    @abstractmethod
    def lower(layer: Any, graph: Graph, x: int, compact: bool = False) -> int:
        """Add its nodes to a native graph, alone or in a network. With `compact`, the graph is for a file."""

    @staticmethod
    def lack(layer: Any) -> str | None:
        """What the engine lacks to lower this layer, if anything."""
        return None


Plan = dict[str, Kind]  # for each convolution and linear layer, in the order they run


def costs_on(target: Any, layer: ProbedLayer, batch: int = 1) -> Any:
    """The `LayerCosts` of native/graph/costs.h."""
    window = arrays(Window.of(layer.module).attributes())
    calls = layer.usage.input_values / prod(layer.input_shape) / layer.images  # a linear layer may see many vectors
    return native().LayerCosts(target, window, layer.input_shape, layer.outputs, calls, batch)
