"""Read a table model, into the architecture that is given or that its file names."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.copies import working_copy
from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.network.record import is_table_model
from tabconv_pl.storage.description import Description
from tabconv_pl.storage.weight_sets import renamed
from tabconv_pl.storage.weights import KEY, load_weights, read_safetensors

if TYPE_CHECKING:
    from tabconv_pl.models.zoo import Architecture

MAX_CLASSES = 100_000


@no_grad_or_autocast()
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
    network = _named_network(description.record.origin, path) if model is None else working_copy(model)
    tensors = description.completed(tensors)
    description.reshape(network, own := renamed(tensors, network))
    load_weights(network, own, path)
    description.verify(tensors)
    return network.eval()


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
