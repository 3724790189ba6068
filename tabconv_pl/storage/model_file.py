"""Table models on disk: safetensors with a JSON description, and no pickle."""

from os import PathLike
from pathlib import Path

from safetensors.torch import save_file
from torch import nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.blueprint import is_table_model
from tabconv_pl.network.modules import plain_tensors, unwrapped, working_copy
from tabconv_pl.storage.atomic import atomic_path
from tabconv_pl.storage.description import KEY, Description, describe
from tabconv_pl.storage.weights import load_weights, read_safetensors, read_weights, tensors_of, without_wrappers

MAX_CLASSES = 100_000


def save(tables: nn.Module, path: str | PathLike[str]) -> None:
    """Write a table model. If that fails, a file that was already there stays as it was."""
    tables = unwrapped(tables)
    metadata = {KEY: describe(tables)}
    tensors, storages = {}, set()
    for name, tensor in tensors_of(tables).items():
        tensor = tensor.cpu().contiguous()
        storage = tensor.untyped_storage().data_ptr()
        tensors[name] = tensor.clone() if storage in storages else tensor  # safetensors refuses shared memory
        storages.add(storage)
    with atomic_path(Path(path)) as scratch:
        save_file(tensors, scratch, metadata)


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
    network = _named_network(description) if model is None else working_copy(model)
    description.reshape(network, tensors)
    load_weights(network, tensors, path)
    return network.eval()


@plain_tensors()
def load_into(network: nn.Module, path: Path) -> None:
    """Give a network the content of any weights file. A table model's file turns it into that table model."""
    tensors, texts = read_weights(path)
    tensors = without_wrappers(tensors, tensors_of(network))
    for name, text in texts.items():
        if name.rpartition(".")[2] == KEY:
            Description(text, path).reshape(network, tensors)
    load_weights(network, tensors, path)


def _named_network(description: Description) -> nn.Module:
    from tabconv_pl.models.networks import build_network  # torchvision takes seconds to import

    name, classes = (description.blueprint.origin.get(key) for key in ("network", "classes"))
    if not isinstance(name, str) or not isinstance(classes, list) or not 0 < len(classes) <= MAX_CLASSES:
        raise TabConvError(
            f"{description.origin} does not name its architecture. Pass an instance of it: load(path, model)."
        )
    return build_network(name, len(classes))
