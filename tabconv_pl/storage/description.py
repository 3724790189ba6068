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

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.kinds import KINDS, Converted
from tabconv_pl.layers import DenseLayer, Layout, Window
from tabconv_pl.network.modules import converted_layers, replace, under
from tabconv_pl.network.probe import BATCH_NORMS
from tabconv_pl.network.record import ConversionRecord, record_of
from tabconv_pl.network.wrappers import name_in
from tabconv_pl.storage.migrations import current_description
from tabconv_pl.storage.weights import another_architecture
from tabconv_pl.support.batches import all_finite

FORMAT_VERSION = 4


def describe(tables: nn.Module, tensors: Mapping[str, Tensor] | None = None) -> str:
    """With all the `tensors` of the model, the description has a checksum of them and of itself."""
    layers = {
        name: {"kind": layer.handler.name, "window": asdict(layer.window)} | layer.handler.describe(layer)
        for name, layer in converted_layers(tables).items()
    }
    content = {"format_version": FORMAT_VERSION, "record": asdict(record_of(tables)), "layers": layers}
    checksum = {} if tensors is None else {"checksum": _checksum(content, tensors)}
    return json.dumps(content | checksum, separators=(",", ":"))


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
            current = current_description(content)
            self.layers: dict[str, Any] = dict(current["layers"])
            saved = current["record"]
            keys = ("config", "folds", "notes", "origin", "unmasked_s_c", "unmasked_harms")
            mappings, search = {key: dict(saved[key]) for key in keys}, saved["search"] and dict(saved["search"])
            relus, quality = list(saved["removed_relus"]), saved.get("quality") and str(saved["quality"])
            self.record = ConversionRecord(**mappings, removed_relus=relus, search=search, quality=quality)
            names = [*self.record.folds.values(), *self.record.removed_relus]
            if not all(isinstance(name, str) for name in names) or "k" not in self.record.config:
                raise ValueError("its record is incomplete")
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise self._damaged(f"its description is unreadable: {first_line(error)}") from error

    def completed(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The tensors of a model file, with those that it left out."""
        whole = dict(tensors)
        for name in self.layers:
            with self._reading(name):
                missing = self._kind(name).derived(self.layers[name], under(name, tensors))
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
        record = self.record
        # Everything is checked before the first change.
        folded = [self._module(network, name, DenseLayer) for name in record.folds]
        gone = {name: self._module(network, name, BATCH_NORMS) for name in record.folds.values()}
        gone |= {name: self._module(network, name, nn.ReLU) for name in record.removed_relus}
        tables: dict[str, nn.Module] = {name: self._layer(network, name, under(name, tensors)) for name in self.layers}
        for layer in folded:
            layer.weight = nn.Parameter(layer.weight.detach().clone())  # it may have been tied to another layer's
            layer.bias = nn.Parameter(layer.weight.new_zeros(len(layer.weight)))
        for name, module in ({name: nn.Identity().eval() for name in gone} | tables).items():
            replace(network, name, module)
        record.attach_to(network)

    def _rename_for(self, network: nn.Module) -> None:
        """Parts of the network may have been wrapped when it was saved, or may be now."""
        record, own = self.record, partial(name_in, network)
        by_layer: list[dict[str, Any]] = [self.layers, record.notes, record.unmasked_s_c, record.unmasked_harms]
        for named in by_layer:
            named.update({own(name): named.pop(name) for name in list(named)})
        record.folds = {own(layer): own(norm) for layer, norm in record.folds.items()}
        record.removed_relus = list(map(own, record.removed_relus))

    def _module(self, network: nn.Module, name: str, kind: Any) -> Any:
        try:
            module = network.get_submodule(name)
        except AttributeError:
            raise another_architecture(self.origin, f"the network has no {name}") from None
        if not isinstance(module, kind):
            raise another_architecture(self.origin, f"the network's {name} is a {type(module).__name__}")
        return module

    def _layer(self, network: nn.Module, name: str, tensors: Mapping[str, Tensor]) -> nn.Module:
        dense = self._module(network, name, DenseLayer)
        with self._reading(name):
            same_window = json.loads(json.dumps(asdict(Window.of(dense)))) == self.layers[name]["window"]
            layer = self._kind(name).restore(Window.of(dense), self.layers[name], tensors) if same_window else None
        if not layer or (layer.channels, layer.outputs) != (Layout.of(dense, "pixel").channels, len(dense.weight)):
            raise another_architecture(self.origin, f"{name} has another shape")
        if not all_finite(tensors):
            raise self._damaged(f"{name} holds NaN or infinity")
        return layer.to(dense.weight.device).eval()

    def _kind(self, layer: str) -> type[Converted]:
        if (name := self.layers[layer]["kind"]) not in KINDS:
            raise TabConvError(
                f"{self.origin} has a layer of the kind {name!r}, which this TabConv lacks. Upgrade the package."
            )
        return KINDS[name]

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
