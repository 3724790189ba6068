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
from torch.utils._pytree import tree_map_only

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.export.lookups import PortableTable
from tabconv_pl.kinds import TableLayer
from tabconv_pl.network.copies import copy_network
from tabconv_pl.network.modules import converted_layers, no_grad_or_autocast, replace, stored_bytes
from tabconv_pl.network.probe import probe
from tabconv_pl.network.record import record_of
from tabconv_pl.network.wrappers import unwrapped
from tabconv_pl.storage.atomic import atomic_path
from tabconv_pl.support.batches import arguments, first_tensor
from tabconv_pl.support.hooks import unobserved

MAX_BYTES = 2_000_000_000  # one ONNX file is one protocol buffer


@no_grad_or_autocast()
def export_onnx(tables: nn.Module, example_input: Any, path: str | PathLike[str]) -> None:
    """Write a file that stock ONNX Runtime runs. It takes any batch size, and the example's image size.

    Lookups become Gather and ReduceSum. That is for portability: `compile` is many times faster.
    """
    record_of(tables)  # which refuses any other network
    _require_one_file(stored_bytes(tables))
    network = copy_network(unwrapped(tables), share_tensors=False).cpu().eval()
    for name, layer in converted_layers(network).items():
        vars(layer)["forward"] = layer.in_pytorch
        if isinstance(layer, TableLayer):  # its definition branches on the data
            replace(network, name, PortableTable(layer))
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
        with quietly(), unobserved(network):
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
