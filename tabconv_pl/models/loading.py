"""Read a table model, into the architecture that is given or that its file names."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import is_zipfile

from torch import Tensor, nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.network.record import is_table_model
from tabconv_pl.storage.description import Description
from tabconv_pl.storage.weight_sets import read_weights, renamed
from tabconv_pl.storage.weights import KEY, is_safetensors, load_weights, read_safetensors

if TYPE_CHECKING:
    from tabconv_pl.models.zoo import Architecture

MAX_CLASSES = 100_000


@no_grad_or_autocast()
def load(path: str | PathLike[str], model: nn.Module | None = None) -> nn.Module:
    """Read a table model, in eval mode.

    Args:
        path: What `save` or the command line wrote, or a Lightning checkpoint of a converted module.
        model: Any instance of the original architecture: the network that was converted, not a module around it.
            It is left untouched. A file from the command line
            names its architecture and needs none.
    """
    path = Path(path)
    if model is not None and is_table_model(model):
        raise TabConvError("load needs the original architecture, not a table model. Pass a fresh instance.")
    is_model_file = is_safetensors(path) or not is_zipfile(path)
    tensors, text = _model_file(path) if is_model_file else _checkpoint(path, model)
    if text is None:
        raise TabConvError(f"{path} holds plain weights, not a table model. Convert the network with tabularize.")
    description = Description(text, path)
    network = _named_network(description.record.origin, path) if model is None else working_copy(model)
    tensors = description.completed(tensors)
    description.reshape(network, own := renamed(tensors, network))
    load_weights(network, own, path)
    if is_model_file:
        description.verify(tensors)
    return network.eval()


def _model_file(path: Path) -> tuple[dict[str, Tensor], str | None]:
    tensors, metadata = read_safetensors(path)
    return tensors, metadata.get(KEY)


def _checkpoint(path: Path, model: nn.Module | None) -> tuple[dict[str, Tensor], str | None]:
    return read_weights(path, nn.Module() if model is None else model)[1:]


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
