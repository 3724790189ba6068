"""Table models on disk: safetensors with a JSON description, and no pickle."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors.torch import save_file
from torch import nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.blueprint import blueprint_of, is_table_model
from tabconv_pl.network.modules import plain_tensors, working_copy
from tabconv_pl.network.wrappers import simplify, unwrapped
from tabconv_pl.storage.atomic import atomic_path
from tabconv_pl.storage.derived import stored_tensors
from tabconv_pl.storage.description import Description, describe
from tabconv_pl.storage.weight_sets import read_weights, renamed
from tabconv_pl.storage.weights import KEY, is_safetensors, load_weights, read_metadata, read_safetensors, tensors_of

if TYPE_CHECKING:
    from tabconv_pl.models.zoo import Architecture

MAX_CLASSES = 100_000


def save(tables: nn.Module, path: str | PathLike[str]) -> None:
    """Write a table model. If that fails, a file that was already there stays as it was."""
    blueprint_of(tables)
    with atomic_path(Path(path)) as scratch:
        write_model(tables, scratch)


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


@plain_tensors()
def load(path: str | PathLike[str], model: nn.Module | None = None) -> nn.Module:
    """Read a table model, in eval mode.

    Args:
        path: What `save` or the command line wrote.
        model: Any instance of the original architecture; it is left untouched. A file from the command line
            names its architecture and needs none.
    """
    path = Path(path)
    tensors, metadata = read_safetensors(path)
    if KEY not in metadata:
        raise TabConvError(f"{path} holds plain weights, not a table model. Convert the network with tabularize.")
    description = Description(metadata[KEY], path)
    if model is not None and is_table_model(model):
        raise TabConvError("load needs the original architecture, not a table model. Pass a fresh instance.")
    network = _named_network(description.blueprint.origin, path) if model is None else working_copy(model)
    tensors = description.completed(tensors)
    description.reshape(network, own := renamed(tensors, network))
    load_weights(network, own, path)
    description.verify(tensors)
    return network.eval()


@plain_tensors()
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
    return Description(metadata[KEY], path).blueprint.origin if KEY in metadata else {}


def named_architecture(origin: dict[str, Any], path: Path) -> "Architecture | None":
    """Only from the registries: a file never decides what is imported."""
    from tabconv_pl.models.zoo import known_architecture  # torchvision takes seconds to import

    name, classes = origin.get("network"), origin.get("classes")
    if not isinstance(name, str) or not isinstance(classes, list) or not 0 < len(classes) <= MAX_CLASSES:
        return None
    if architecture := known_architecture(name):
        return architecture
    raise TabConvError(
        f"{path} names the network {name!r}, which neither we, torchvision nor timm have. "
        "Upgrade that library, or pass an instance: load(path, model)."
    )


def _named_network(origin: dict[str, Any], path: Path) -> nn.Module:
    if architecture := named_architecture(origin, path):
        return architecture.build(len(origin["classes"]))
    raise TabConvError(f"{path} does not name its architecture. Pass an instance of it: load(path, model).")
