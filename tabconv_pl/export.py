"""A table model in standard ONNX operators."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding
from torch.utils._pytree import tree_map_only

from tabconv_pl.batches import arguments, first_tensor
from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.layers import Int8Layer, TableLayer
from tabconv_pl.network.blueprint import blueprint_of, int8_layers, table_layers
from tabconv_pl.network.costs import stored_bytes
from tabconv_pl.network.modules import plain_tensors, replace, twin, unwrapped
from tabconv_pl.network.probe import probe
from tabconv_pl.storage.atomic import atomic_path

MAX_BYTES = 2_000_000_000  # one ONNX file is one protocol buffer


@plain_tensors()
def export_onnx(tables: nn.Module, example_input: Any, path: str | PathLike[str]) -> None:
    """Write a file that stock ONNX Runtime runs. It takes any batch size, and the example's image size.

    Lookups become Gather and ReduceSum. That is for portability: `compile` is many times faster.
    """
    blueprint_of(tables)
    _require_one_file(stored_bytes(tables))
    network = twin(unwrapped(tables), share_tensors=False).cpu().eval()
    for name, layer in table_layers(network).items():
        replace(network, name, _Portable(layer))
    for name, rounded in int8_layers(network).items():
        replace(network, name, _PortableInt8(rounded))
    example = tree_map_only(Tensor, Tensor.cpu, example_input)
    probe(network, example)  # this also fills the caches of each layer's geometry, which tracing must not do
    with atomic_path(Path(path)) as scratch:
        write_onnx(network, example, scratch)


def write_onnx(network: nn.Module, example: Any, path: Path, input_names: list[str] | None = None) -> None:
    """Any network, with a free batch size."""
    if missing := [name for name in ("onnx", "onnxscript") if not find_spec(name)]:
        raise TabConvError(f"ONNX files need {missing[0]}: pip install onnx onnxscript onnxruntime.")
    images, shapes = len(first_tensor(example)), torch.export.ShapesCollection()

    def doubled(x: Tensor) -> Tensor:  # the exporter would fix a batch size of 1
        if x.shape[:1] == (images,):
            x = x[:1].repeat_interleave(2, 0).contiguous()
            shapes[x] = {0: torch.export.Dim.DYNAMIC}
        return x

    args, kwargs = arguments(tree_map_only(Tensor, doubled, example))
    free = shapes.dynamic_shapes(network, args, kwargs)
    try:
        with quietly():
            program: Any = torch.onnx.export(
                network, args, kwargs=kwargs, input_names=input_names, dynamic_shapes=free, dynamo=True, verbose=False
            )
    except torch.onnx.OnnxExporterError as error:
        raise TabConvError(
            f"PyTorch cannot export this network ({first_line(error.__cause__ or error)}). Its control flow must not "
            "depend on its input or fix the batch size, and its operations must exist in ONNX."
        ) from error
    _require_one_file(sum(x.const_value.nbytes for x in program.model.graph.initializers.values()))
    # PyTorch's own saving moves the weights of a model above 1.6 GB to a second file, whatever it is told.
    path.write_bytes(program.model_proto.SerializeToString())


def _require_one_file(size: int) -> None:
    if size > MAX_BYTES:
        raise TabConvError(f"The model takes {size / 1e9:.1f} GB, and an ONNX file holds 2 GB. Lower K, or raise V.")


@contextmanager
def quietly() -> Iterator[None]:
    """The exporter and the quantiser give pages of advice that is not for our users."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


class _PortableInt8(nn.Module):
    """The whole numbers are multiplied as float32, since ONNX Runtime has no convolution in float64."""

    def __init__(self, layer: Int8Layer) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        return self.layer.in_pytorch(x, torch.float32)


class _Portable(nn.Module):
    """A table layer without native kernels and without branches on data. One tap at a time bounds the memory."""

    def __init__(self, layer: TableLayer) -> None:
        super().__init__()
        self.layout, self.relu = layer.layout, layer.relu
        self.coder = layer.coder.train()  # training mode runs the plain PyTorch kernels
        self.tables = nn.ParameterList(nn.Parameter(tap.flatten(0, 1).clone(), False) for tap in layer.table)
        self.first_rows = nn.Buffer(torch.arange(layer.layout.s, dtype=torch.int32) * layer.k)
        self.scale, self.bias = (None if x is None else nn.Buffer(x) for x in (layer.scale, layer.bias))
        self.taps: dict[tuple[int, ...], list[tuple[int, Tensor, Tensor | None]]] = {}

    def forward(self, x: Tensor) -> Tensor:
        layout, window = self.layout, self.layout.window
        size, axis = window.size_of(x), window.channel_axis(x)
        subvectors = layout.split(layout.rows(x))
        rows = self.coder(subvectors.flatten(0, 1)).int().reshape(subvectors.shape[:3]) + self.first_rows
        out: Any = None
        for tap, pixels, inside in self._live_taps(size):
            sums = embedding(rows.index_select(1, pixels), self.tables[tap]).float().sum(2)
            sums = sums if inside is None else sums * inside
            out = sums if out is None else out + sums
        out = out if self.scale is None else out * self.scale
        out = out if self.bias is None else out + self.bias
        out = (out.relu() if self.relu else out).reshape(*x.shape[:axis], *window.output_size(size), out.shape[2])
        return out.movedim(-1, axis).contiguous()

    def _live_taps(self, size: tuple[int, ...]) -> list[tuple[int, Tensor, Tensor | None]]:
        """Each tap that sees the image, the pixel under it at each position, and where that is no padding."""
        if size not in self.taps:
            columns = list(enumerate(self.layout.sources(size).long().unbind(1)))
            live = [(tap, pixels) for tap, pixels in columns if pixels.max() >= 0] or columns[:1]
            self.taps[size] = [
                (tap, pixels.clamp(min=0), None if pixels.min() >= 0 else (pixels >= 0).float()[:, None])
                for tap, pixels in live
            ]
        return self.taps[size]
