"""The kind that looks its products up. examples/one_convolution.py has the idea in plain PyTorch."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from math import gcd, log2, prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tabconv_pl.config import AUTO, MAX_K, TabConvConfig
from tabconv_pl.encoders import Codebook, Coder, Encoder, GridLookup, NearestPrototype
from tabconv_pl.encoders.grid import lookup_operations
from tabconv_pl.encoders.kmeans import NearestCodebook
from tabconv_pl.errors import TabConvError
from tabconv_pl.fit import regression
from tabconv_pl.fit.layer_data import LayerData
from tabconv_pl.kernels import kernels_for
from tabconv_pl.kernels.graph import Graph, cached, has_free_zero
from tabconv_pl.kernels.reference import is_narrow
from tabconv_pl.kinds.base import Converted, Cost, Reason
from tabconv_pl.layers import ConvertedLayer, Layout, Window
from tabconv_pl.layers.entries import BYTE_SUM_GROUPS, COMPACT, Factors, in_eight_bits, int8_table
from tabconv_pl.layers.layout import LAYOUTS
from tabconv_pl.network.modules import under
from tabconv_pl.network.probe import ProbedLayer
from tabconv_pl.support.machine import available_memory

ROWS_PER_PROTOTYPE, FREE_ZERO_ROWS = 256, 16384  # to learn from; in late layers nine values in ten are zero
MOST_ROWS, MOST_VALUES = 32768, 1 << 25  # whichever allows more
COARSE_V, COARSE_BITS = 4, 1.5  # with so long a subspace, or so few bits for a value, a table needs the regression


class TableLayer(ConvertedLayer):
    """Encode the input's subvectors, look up a table row for each, and add the rows.

    Attributes:
        table: [taps, S, K, C_out], int8 or float32.
        scale: [C_out], the value of one int8 step; None for a float table.
        bias: [C_out]; None if the table includes it.
        relu: Whether the ReLU that follows is applied in the same pass.
        factors: What the table was made from, if a file may store that in its place.
        density: The share of the codes that are expected not to be zero, if known. The engine picks its kernel by it.
        prototypes: int8 [S, K, V], unless the factors or the coder have them. They are kept only to be looked at.
        units: [S, V], the input's value for one unit of those prototypes, wherever they are.
    """

    fuses_relu = True
    table: Tensor
    scale: Tensor | None
    bias: Tensor | None
    prototypes: Tensor | None
    units: Tensor | None

    def __init__(
        self,
        layout: Layout,
        coder: Coder,
        table: Tensor,
        scale: Tensor | None,
        bias: Tensor | None,
        relu: bool = False,
        factors: Factors | None = None,
        density: float | None = None,
        prototypes: Tensor | None = None,
        units: Tensor | None = None,
    ) -> None:
        tensors = {"table": table, "scale": scale, "bias": bias, "prototypes": prototypes, "units": units}
        super().__init__(layout.window, layout.channels, table.shape[-1], **tensors)
        self.layout, self.coder, self.relu, self.factors = layout, coder, relu, factors
        self.density = None if density is None else float(density)
        self.derivable = ("table", *(f"coder.{key}" for key in coder.derived))

    @classmethod
    def tabulate(
        cls,
        layout: Layout,
        codebook: Codebook,
        matrix: Tensor,
        bias: Tensor,
        entries: str,
        multipliers: Tensor | None = None,
    ) -> "TableLayer":
        """Multiply the prototypes by the weights `matrix` [taps, width, C_out], once and for all."""
        weights, scale, factors, density = layout.weights(matrix), None, None, None
        if entries == "float32":
            table = codebook.tabulate(weights)
        else:
            table, scale, factors = int8_table(codebook, weights, entries, multipliers)
            if codebook.free_zero and codebook.use is not None:
                density = round(1 - float(codebook.use[:, 0].mean()), 2)
        if has_bias := scale is None and layout.name == "im2col":  # every position reads the first subspace
            table[0, 0] += bias
        stored = table, scale, None if has_bias else bias.clone(), False, factors, density
        return cls(layout, codebook.coder, *stored, *_prototypes_to_keep(codebook, factors is not None)).eval()

    def fold(self, factor: Tensor, offset: Tensor) -> None:
        """Take in a factor and an offset for each output."""
        if self.scale is None:
            self.table = self.table * factor
        else:
            self.scale = self.scale * factor
        if self.bias is None:
            self.table[0, 0] += offset
        else:
            self.bias = self.bias * factor + offset

    @property
    def k(self) -> int:
        return self.table.shape[2]

    @property
    def entries(self) -> str:
        return "float32" if self.scale is None else "int8"

    @property
    def free_zero(self) -> bool:
        return cached(has_free_zero, self.table)

    @property
    def extra_bytes(self) -> int:
        return 4 * len(self.layout.order or ())

    def codes_of(self, x: Tensor) -> Tensor:
        """int16 [N, rows, S]."""
        subvectors = self.layout.split(self.layout.rows(x.detach().float()))
        return self.coder(subvectors.flatten(0, 1)).to(torch.int16).reshape(subvectors.shape[:3])

    def in_pytorch(self, x: Tensor) -> Tensor:
        """In two steps, which on the CPU still take the native kernels."""
        sources, kernels = self.layout.sources(self.size_of(x)), kernels_for(x.device, self.training)
        out = kernels.lookup(self.codes_of(x), sources, self.table, self.scale, self.bias, self.relu)
        return self.window.image(out, x).to(x.dtype)

    def terms_added(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        return (self.codes_of(x), self.layout.sources(self.size_of(x))) if self.free_zero else None

    def extra_repr(self) -> str:
        layout = self.layout
        return (
            f"{layout.channels}, {self.outputs}, kernel={layout.window.kernel}, layout={layout.name}, "
            f"S={layout.s}, V={layout.v}, K={self.k}, entries={self.entries}, relu={self.relu}"
        )


class Refit(Enum):
    NONE = auto()
    GAIN_AND_BIAS = auto()
    REGRESSION = auto()


class Unrounded(NamedTuple):
    """The factors that a table was made from. `matrix` is [taps, width, C_out]."""

    codebook: Codebook
    matrix: Tensor
    bias: Tensor
    entries: str


@dataclass(frozen=True, kw_only=True)
class Table(Converted):
    name = "table"
    layer_type = TableLayer

    layout: Layout
    k: int
    encoder: Encoder
    entries: str
    refit: Refit
    weigh_channels: bool
    balance_channels: bool

    @classmethod
    def of(cls, layer: ProbedLayer, config: TabConvConfig, is_last: bool) -> "Table":
        width, k = Layout.of(layer.module, config.layout).width, config.prototypes
        layout = Layout.of(layer.module, config.layout, config.s or -(-width // config.subspace_length))
        coarse = layout.v >= COARSE_V or log2(k) / layout.v <= COARSE_BITS
        refit, reason = Refit.GAIN_AND_BIAS if config.refit == AUTO else Refit.NONE, None
        if (coarse if config.refit == AUTO else config.refit) or (config.refit_last_layer and is_last):
            fits = layout.taps * width <= regression.MOST_INPUTS
            refit, reason = (Refit.REGRESSION, None) if fits else (refit, Reason.NO_REFIT)
        copied = {key: getattr(config, key) for key in ("entries", "weigh_channels", "balance_channels")}
        return cls(reason=reason, layout=layout, k=k, encoder=config.make_encoder(), refit=refit, **copied)

    @property
    def needs_targets(self) -> bool:
        return self.refit is Refit.REGRESSION

    def cost(self, layer: ProbedLayer, density: float = 1.0) -> Cost:
        """The bytes are the most that it can need: entries, factors, prototypes, coder, scale, bias and order."""
        layout, k, outputs, rounded = self.layout, self.k, layer.outputs, self.entries != "float32"
        size = layout.taps * layout.s * k * outputs * (1 if rounded else 4)
        size += (layout.s * layout.v * layout.taps * outputs + 4 * outputs) * (self.entries == COMPACT)
        size += layout.s * (self.encoder.coder_bytes(k, layout.v) + (k + 4) * layout.v) + 4 * (
            2 * outputs + layout.width
        )
        operations = _operations(layer, layout, self.encoder.operations(k, layout.v), rounded + 1, density)
        return Cost(operations, size, scratch_bytes=size * (4 if rounded else 1))  # it is first built in float32

    def cycles(self, costs: Any, layer: ProbedLayer, density: float, signed: bool) -> float:
        v, free_zero = self.layout.v, self.encoder.free_zero
        group = 0 if self.entries == "float32" else gcd(BYTE_SUM_GROUPS.get(self.entries, 1), self.layout.s)
        by_grid = self.encoder.operations(self.k, v) <= lookup_operations(v)
        return costs.table(v, self.k, density, free_zero, by_grid * self.encoder.coder_bytes(self.k, v), group)

    @staticmethod
    def measured(layer: ProbedLayer, density: float) -> dict[str, Any]:
        table, layout = layer.module, layer.module.layout
        steps = (table.coder.operations(), (table.scale is not None) + (table.bias is not None))
        mean, worst = (_operations(layer, layout, *steps, share) // layer.images for share in (density, 1))
        shape = {"layout": layout.name, "s": layout.s, "v": layout.v, "k": table.k, "entries": table.entries}
        counts = {"density": density, "operations": mean, "worst_operations": worst}
        return shape | counts | {"coder": type(table.coder).__name__}

    @staticmethod
    def paper_cost(layer: ProbedLayer, k: int | None) -> tuple[float, float]:
        table, positions = layer.module, layer.usage.output_values / layer.module.outputs / layer.images
        s = table.layout.taps * table.layout.s
        return as_the_paper_counts(positions, table.outputs, s, k or table.k, table.table.element_size())

    def fit(self, data: LayerData) -> tuple[TableLayer, Unrounded]:
        wanted = max(ROWS_PER_PROTOTYPE * self.k, FREE_ZERO_ROWS * self.encoder.free_zero)
        most = max(MOST_ROWS, MOST_VALUES // self.layout.width, 2 * self.k)
        layout, rows = self.layout, data.sample(self.layout, min(wanted, most))
        variance = rows.var(0, correction=0)
        metric = data.metric(layout, variance, self.weigh_channels)
        layout = layout.balanced(metric * variance) if self.balance_channels else layout
        rows = layout.split(rows)
        codebook = self.encoder.fit(rows, self.k, layout.split(metric).clamp(min=metric.min()), data.seed)
        if problem := codebook.problem(rows[:1024], self.k):
            raise TabConvError(f"{type(self.encoder).__name__}.fit gave {data.name} {problem}. Correct the encoder.")
        if self.entries == COMPACT or codebook.free_zero:
            codebook = codebook.counted_on(rows)
        del rows
        matrix, bias = regression.regressed(data, layout, codebook) if self.needs_targets else data.weights(layout)
        if self.refit is Refit.GAIN_AND_BIAS:
            matrix, bias = data.matched(TableLayer.tabulate(layout, codebook, matrix, bias, self.entries), matrix, bias)
        unrounded = Unrounded(codebook, matrix, bias, self.entries)
        return TableLayer.tabulate(layout, *unrounded), unrounded

    @staticmethod
    def describe(layer: TableLayer) -> dict[str, Any]:
        layout = layer.layout
        shape = {"layout": layout.name, "channels": layout.channels, "s": layout.s, "order": layout.order}
        return shape | {"coder": type(layer.coder).__name__, "relu": layer.relu, "density": layer.density}

    @staticmethod
    def restore(window: Window, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> TableLayer:
        name, channels, s, order = (description[key] for key in ("layout", "channels", "s", "order"))
        layout = Layout(name, window, channels, s, order and tuple(order))
        coder, relu = _coder(description)(**under("coder", tensors)), bool(description["relu"])
        stored = tensors["table"], tensors.get("scale"), tensors.get("bias"), relu, _factors(tensors)
        more = description.get("density"), tensors.get("prototypes"), tensors.get("units")
        if not _is_sound(layer := TableLayer(layout, coder, *stored, *more)):
            raise ValueError("its tensors do not fit each other")
        return layer

    @staticmethod
    def derived(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        missing = {}
        if keys := [key for key in _coder(description).derived if f"coder.{key}" not in tensors]:
            built = _coder(description)(**under("coder", tensors))
            missing = {f"coder.{key}": built.get_buffer(key) for key in keys}
        if "table" not in tensors and (factors := _factors(tensors)):
            if 2 * (size := prod(factors.table_shape)) > (free := available_memory()):
                raise TabConvError(
                    f"Rebuilding a table of {size / 1e9:,.1f} GB takes twice that, and {free / 1e9:,.1f} GB of memory "
                    "is free. Free some, or convert the network with a lower K."
                )
            missing["table"] = factors.table()
        return missing

    @staticmethod
    def lack(layer: TableLayer) -> str | None:
        coder = layer.coder
        is_native = type(coder) is GridLookup or (type(coder) is NearestPrototype and is_narrow(coder.directions))
        return None if is_native and layer.layout.is_blockwise else "a table layer whose encoding cannot be fused"

    @staticmethod
    def lower(layer: TableLayer, graph: Graph, x: int, compact: bool = False) -> int:
        coder, order, attributes = layer.coder, layer.layout.order, layer.window.attributes()
        if isinstance(coder, GridLookup):
            tensors = {"scales": coder.scales, "offsets": coder.offsets, "cells": coder.cells}
            codes = graph.add("grid", x, **tensors, bits=int(coder.bits), k=layer.k, order=order)
        else:
            codes = graph.add("nearest", x, directions=coder.directions, offsets=coder.offsets, order=order)
        if compact and layer.factors and cached(_is_product, layer.table, *layer.factors.buffers()):
            attributes |= dict(layer.factors.named_buffers())
        attributes["density"] = layer.density
        return graph.lookup(codes, layer.table, layer.scale, layer.bias, layer.relu, **attributes)


def as_the_paper_counts(positions: float, outputs: int, s: int, k: int, entry_bytes: int) -> tuple[float, float]:
    """Operations: log₂K for any encoding and log₂S for a sum of S rows. Bytes: the indices and the entries alone."""
    return positions * (s * log2(k) + outputs * log2(s)), positions * s * log2(k) + outputs * s * k * entry_bytes


def _operations(layer: ProbedLayer, layout: Layout, encoding: int, after_the_sum: int, density: float) -> int:
    """`encoding` is the cost of one subvector, and `after_the_sum` that of one output."""
    usage = layer.usage
    outputs = max(usage.output_shape[-1 - len(layout.window.kernel)], 1)
    rows = usage.input_values // layout.channels if layout.name == "pixel" else usage.output_values // outputs
    additions = max(layout.taps * layout.s * density - 1, 0)
    return rows * layout.s * encoding + round(usage.output_values * (additions + after_the_sum))


def _prototypes_to_keep(codebook: Codebook, in_factors: bool) -> tuple[Tensor | None, Tensor]:
    """Of a wide prototype, only the part in its own subspace."""
    (s, k, _), own = codebook.prototypes.shape, codebook.prototypes
    if isinstance(codebook, NearestCodebook) and not in_factors:
        return None, 1 / codebook.metric
    prototypes, units = in_eight_bits(own.view(s, k, s, -1).diagonal(0, 0, 2).movedim(2, 0) if codebook.wide else own)
    return None if in_factors else prototypes, units


def _coder(description: Mapping[str, Any]) -> type[Coder]:
    if (name := description["coder"]) not in Coder.known:
        raise TabConvError(
            f"This model needs the coder {name!r}, which is not built in. Import the module that defines it before "
            "loading; a file never decides what is imported."
        )
    return Coder.known[name]


def _factors(tensors: Mapping[str, Tensor]) -> Factors | None:
    return Factors(**own) if (own := under("factors", tensors)) else None


def _is_product(table: Tensor, *factors: Tensor) -> bool:
    """A table may have been changed since it was made."""
    return table.dtype == torch.int8 and Factors(*factors).table().equal(table)


def _is_sound(layer: TableLayer) -> bool:
    layout, table = layer.layout, layer.table
    vectors = [vector for vector in (layer.scale, layer.bias) if vector is not None]
    return (
        layout.name in LAYOUTS
        and isinstance(layout.s, int)
        and 1 <= layout.s <= layout.width
        and (layout.order is None or sorted(x for x in layout.order if type(x) is int) == [*range(layout.width)])
        and len(layout.order or ()) in (0, layout.width)
        and table.ndim == 4
        and table.shape[:2] == (layout.taps, layout.s)
        and 1 <= layer.k <= MAX_K
        and table.dtype == (torch.float32 if layer.scale is None else torch.int8)
        and all(vector.shape == (layer.outputs,) and vector.dtype == torch.float32 for vector in vectors)
        and (layer.bias is None) == (layout.name == "im2col" and layer.scale is None)
        and layer.coder.fits(layout.s, layer.k, layout.v)
        and (layer.prototypes is None or layer.prototypes.shape == (layout.s, layer.k, layout.v))
        and (layer.units is None or layer.units.shape == (layout.s, layout.v))
        and (layer.factors is None or layer.factors.table_shape == table.shape)
    )
