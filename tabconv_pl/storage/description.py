"""A table model's structure as JSON, and back. `docs/format.md` defines it."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.batches import all_finite
from tabconv_pl.config import MAX_K
from tabconv_pl.encoders import Coder
from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.layers import DenseLayer, Int8Layer, Layout, TableLayer, Window
from tabconv_pl.layers.layout import LAYOUTS
from tabconv_pl.network.blueprint import Blueprint, blueprint_of, int8_layers, table_layers
from tabconv_pl.network.modules import replace
from tabconv_pl.network.probe import BATCH_NORMS
from tabconv_pl.network.wrappers import name_in
from tabconv_pl.storage.derived import factors_in, missing_tensors
from tabconv_pl.storage.weights import another_architecture, under

FORMAT_VERSION = 3


def describe(tables: nn.Module, tensors: Mapping[str, Tensor] | None = None) -> str:
    """With all the `tensors` of the model, the description has a checksum of them and of itself."""
    layers = {
        name: {"layout": asdict(layer.layout), "coder": type(layer.coder).__name__, "relu": layer.relu}
        for name, layer in table_layers(tables).items()
    }
    content = {"format_version": FORMAT_VERSION, "blueprint": asdict(blueprint_of(tables)), "layers": layers}
    content["int8_layers"] = {name: {"window": asdict(x.window)} for name, x in int8_layers(tables).items()}
    return json.dumps(content if tensors is None else content | {"checksum": _checksum(content, tensors)})


def _checksum(content: dict[str, Any], tensors: Mapping[str, Tensor]) -> int:
    checksum = zlib.crc32(json.dumps(content).encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, checksum)
    return checksum


class Description:
    """A description read from a file. Nothing in it is trusted."""

    def __init__(self, text: str, origin: Path) -> None:
        self.origin = origin
        try:
            content = self._content = json.loads(text)
            if content["format_version"] > FORMAT_VERSION:
                raise TabConvError(
                    f"{origin} has format version {content['format_version']}, and this TabConv reads up to "
                    f"{FORMAT_VERSION}. Upgrade the package."
                )
            self.layers: dict[str, Any] = dict(content["layers"])
            self.int8_layers: dict[str, Any] = dict(content.get("int8_layers", {}))
            saved = content["blueprint"]
            self.blueprint = Blueprint(
                dict(saved["config"]),
                dict(saved["folds"]),
                list(saved["removed_relus"]),
                dict(saved["notes"]),
                dict(saved["origin"]),
                dict(saved.get("unmasked_s_c", {})),
                saved.get("search") and dict(saved["search"]),
                unmasked_harms=dict(saved.get("unmasked_harms", {})),
            )
            names = [*self.blueprint.folds.values(), *self.blueprint.removed_relus]
            if not all(isinstance(name, str) for name in names) or "k" not in self.blueprint.config:
                raise ValueError("its blueprint is incomplete")
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise self._damaged(f"its description is unreadable: {first_line(error)}") from error

    def completed(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The tensors of a model file, with those that it left out."""
        whole = dict(tensors)
        for name in self.layers:
            with self._reading(name):
                missing = missing_tensors(under(name, tensors), self._coder(name))
            whole |= {f"{name}.{key}": tensor for key, tensor in missing.items()}
        return whole

    def verify(self, tensors: Mapping[str, Tensor]) -> None:
        """Check the completed tensors of a model file. Version 1 had no checksum."""
        content = {key: value for key, value in self._content.items() if key != "checksum"}
        expected = self._content.get("checksum")
        if (expected is not None or content["format_version"] > 1) and expected != _checksum(content, tensors):
            raise self._damaged("its checksum does not match its content")

    def reshape(self, network: nn.Module, tensors: Mapping[str, Tensor]) -> None:
        """Give the original architecture the table model's modules, ready for its state dict."""
        self._rename_for(network)
        blueprint = self.blueprint
        # Everything is checked before the first change.
        folded = [self._module(network, name, DenseLayer) for name in blueprint.folds]
        gone = {name: self._module(network, name, BATCH_NORMS) for name in blueprint.folds.values()}
        gone |= {name: self._module(network, name, nn.ReLU) for name in blueprint.removed_relus}
        tables: dict[str, nn.Module] = {name: self._table_layer(network, name, tensors) for name in self.layers}
        tables |= {name: self._int8_layer(network, name, tensors) for name in self.int8_layers}
        for layer in folded:
            layer.weight = nn.Parameter(layer.weight.detach().clone())  # it may have been tied to another layer's
            layer.bias = nn.Parameter(layer.weight.new_zeros(len(layer.weight)))
        for name, module in ({name: nn.Identity().eval() for name in gone} | tables).items():
            replace(network, name, module)
        blueprint.attach_to(network)

    def _rename_for(self, network: nn.Module) -> None:
        """An earlier release kept the wrappers inside a network, and their names."""
        blueprint, own = self.blueprint, partial(name_in, network)
        by_layer: list[dict[str, Any]] = [self.layers, self.int8_layers, blueprint.notes]
        for named in (*by_layer, blueprint.unmasked_s_c, blueprint.unmasked_harms):
            named.update({own(name): named.pop(name) for name in list(named)})
        blueprint.folds = {own(layer): own(norm) for layer, norm in blueprint.folds.items()}
        blueprint.removed_relus = list(map(own, blueprint.removed_relus))

    def _module(self, network: nn.Module, name: str, kind: Any) -> Any:
        try:
            module = network.get_submodule(name)
        except AttributeError:
            raise another_architecture(self.origin, f"the network has no {name}") from None
        if not isinstance(module, kind):
            raise another_architecture(self.origin, f"the network's {name} is a {type(module).__name__}")
        return module

    def _table_layer(self, network: nn.Module, name: str, tensors: Mapping[str, Tensor]) -> TableLayer:
        dense = self._module(network, name, DenseLayer)
        own = under(name, tensors)
        with self._reading(name):
            saved = self.layers[name]
            shape = {"order": None} | saved["layout"]  # version 1 had no order
            layout = Layout.of(dense, shape["name"], shape["s"], shape["order"] and tuple(shape["order"]))
            if json.loads(json.dumps(asdict(layout))) != shape or own["table"].shape[-1] != len(dense.weight):
                raise another_architecture(self.origin, f"{name} has another shape")
            coder, relu = self._coder(name)(**under("coder", own)), bool(saved["relu"])
            layer = TableLayer(layout, coder, own["table"], own.get("scale"), own.get("bias"), relu, factors_in(own))
        if not all_finite(own):
            raise self._damaged(f"{name} holds NaN or infinity")
        if not _is_consistent(layer):
            raise self._damaged(f"the tensors of {name} do not fit each other")
        return layer.to(dense.weight.device).eval()

    def _int8_layer(self, network: nn.Module, name: str, tensors: Mapping[str, Tensor]) -> Int8Layer:
        dense, own = self._module(network, name, DenseLayer), under(name, tensors)
        with self._reading(name):
            same_window = json.loads(json.dumps(asdict(Window.of(dense)))) == self.int8_layers[name]["window"]
            if not same_window or own["matrix"].shape[1:] != (Layout.of(dense, "pixel").channels, len(dense.weight)):
                raise another_architecture(self.origin, f"{name} has another shape")
            layer = Int8Layer(Window.of(dense), **own)
        if not all_finite(own):
            raise self._damaged(f"{name} holds NaN or infinity")
        return layer.to(dense.weight.device).eval()

    def _coder(self, layer: str) -> type[Coder]:
        if (kind := self.layers[layer]["coder"]) not in Coder.known:
            raise TabConvError(
                f"{self.origin} needs the coder {kind!r}, which is not built in. Import the module that defines it "
                "before loading; a file never decides what is imported."
            )
        return Coder.known[kind]

    @contextmanager
    def _reading(self, layer: str) -> Iterator[None]:
        try:
            yield
        except (KeyError, TypeError, IndexError) as error:
            raise self._damaged(f"{layer} is incomplete: {first_line(error)}") from error
        except ValueError as error:
            raise self._damaged(f"the tensors of {layer} do not fit each other") from error

    def _damaged(self, problem: str) -> TabConvError:
        return TabConvError(f"{self.origin} is damaged: {problem}. Copy it or convert the network again.")


def _is_consistent(layer: TableLayer) -> bool:
    layout, table = layer.layout, layer.table
    vectors = [vector for vector in (layer.scale, layer.bias) if vector is not None]
    return (
        layout.name in LAYOUTS
        and isinstance(layout.s, int)
        and 1 <= layout.s <= layout.width
        and (layout.order is None or _is_permutation(layout.order, layout.width))
        and table.ndim == 4
        and table.shape[:2] == (layout.taps, layout.s)
        and 1 <= layer.k <= MAX_K
        and table.dtype == (torch.float32 if layer.scale is None else torch.int8)
        and all(vector.shape == (layer.outputs,) and vector.dtype == torch.float32 for vector in vectors)
        and (layer.bias is None) == (layout.name == "im2col" and layer.scale is None)
        and layer.coder.fits(layout.s, layer.k, layout.v)
        and (layer.factors is None or layer.factors.table_shape == table.shape)
    )


def _is_permutation(order: Any, length: int) -> bool:
    whole_numbers = isinstance(order, tuple) and all(type(index) is int for index in order)
    return whole_numbers and sorted(order) == list(range(length))
