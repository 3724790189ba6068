"""Table models on disk: safetensors with a JSON description, and no pickle."""

from os import PathLike
from pathlib import Path
from typing import Any

from safetensors.torch import save_file
from torch import Tensor, nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import converted_layers, no_grad_or_autocast, under
from tabconv_pl.network.record import record_of
from tabconv_pl.network.wrappers import simplify, unwrapped
from tabconv_pl.storage.atomic import atomic_path
from tabconv_pl.storage.description import Description, describe
from tabconv_pl.storage.weight_sets import read_weights, renamed
from tabconv_pl.storage.weights import KEY, is_safetensors, load_weights, read_metadata, tensors_of


def save(tables: nn.Module, path: str | PathLike[str]) -> None:
    """Write a table model. If that fails, a file that was already there stays as it was."""
    record_of(tables)
    with atomic_path(Path(path)) as scratch:
        write_model(tables, scratch)


def stored_tensors(tables: nn.Module) -> dict[str, Tensor]:
    """What a model file holds. A table that is no longer the product of its factors is stored whole."""
    tensors = tensors_of(tables)
    for name, layer in converted_layers(tables).items():
        if any(f"{name}.{key}" not in tensors for key in layer.state_dict()):
            raise TabConvError(
                f"The network's state_dict renames or drops the tensors of {name}, so no file could be loaded again. "
                "Remove that hook or wrapper before converting."
            )
        own, kind = under(name, tensors), layer.handler
        others = {key: tensor for key, tensor in own.items() if key not in layer.derivable}
        for key, tensor in kind.derived(kind.describe(layer), others).items():
            if tensor.dtype == own[key].dtype and tensor.equal(own[key]):
                del tensors[f"{name}.{key}"]
    return tensors


def write_model(tables: nn.Module, path: Path) -> None:
    tables = unwrapped(tables)
    description = describe(tables, {name: tensor.cpu().contiguous() for name, tensor in tensors_of(tables).items()})
    tensors, storages = {}, set()
    for name, tensor in stored_tensors(tables).items():
        tensor = tensor.cpu().contiguous()
        storage = tensor.untyped_storage().data_ptr()
        tensors[name] = tensor.clone() if storage in storages else tensor  # safetensors refuses shared memory
        storages.add(storage)
    save_file(tensors, path, {KEY: description})


@no_grad_or_autocast()
def load_into(network: nn.Module, path: Path, key: str | None = None) -> None:
    """Give a network the content of any weights file. A table model's file turns it into that table model."""
    network = unwrapped(network)
    _, tensors, text = read_weights(path, network, key)
    if text is not None:
        description = Description(text, path)
        if is_safetensors(path):
            description.verify(tensors := description.completed(tensors))
        simplify(network)
        description.reshape(network, renamed(tensors, network))
    load_weights(network, renamed(tensors, network), path)


def origin_of(path: Path) -> dict[str, Any]:
    """What a table model's file says of its network and inputs; nothing for any other weights file."""
    metadata = read_metadata(path)
    return Description(metadata[KEY], path).record.origin if KEY in metadata else {}
