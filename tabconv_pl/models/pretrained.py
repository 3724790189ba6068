"""Start a network from published weights."""

import logging
from pathlib import Path

from huggingface_hub import hf_hub_download
from torch import Tensor, nn

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.models.zoo import Architecture
from tabconv_pl.storage.weight_sets import read_weights, renamed
from tabconv_pl.storage.weights import load_weights, tensors_of

log = logging.getLogger(__name__)


def start_from(network: nn.Module, source: str, key: str | None = None) -> None:
    """Copy the tensors that match by name and shape from a weights file or a Hugging Face repository."""
    published = read_weights(Path(source) if Path(source).is_file() else _download(source), network, key)
    _copy_what_fits(network, renamed(published.tensors, network), source)


def start_from_published(network: nn.Module, architecture: Architecture, whole: bool) -> None:
    """The architecture's own published weights. Unless they must fit `whole`, the head may be a new one."""
    name = architecture.name
    if architecture.published is None:
        raise TabConvError(f"{name} has no published weights. Give --model.pretrained a file, or pass --weights.")
    try:
        published = architecture.published().state_dict()
    except Exception as error:  # each library raises its own errors and those of its HTTP client
        raise TabConvError(
            f"The weights of {name} could not be downloaded ({first_line(error)}). Pass them as --weights FILE."
        ) from error
    if not whole:
        return _copy_what_fits(network, published, name)
    own = tensors_of(network)
    load_weights(network, {key: tensor for key, tensor in published.items() if key in own}, Path(name))
    log.info("Using the published weights of %s.", name)


def _copy_what_fits(network: nn.Module, published: dict[str, Tensor], source: str) -> None:
    own = tensors_of(network)
    shared = {name: tensor for name, tensor in published.items() if name in own and own[name].shape == tensor.shape}
    if not shared:
        raise TabConvError(f"No tensor of {source} fits this network. Set --model.pretrained to another, or to null.")
    network.load_state_dict(shared, strict=False)
    log.info("Starting from %s: %d of %d tensors fit.", source, len(shared), len(own))


def _download(repository: str) -> Path:
    try:
        return Path(hf_hub_download(repository, "model.safetensors"))
    except Exception as error:  # the hub raises its own errors and those of its HTTP client
        raise TabConvError(
            f"{repository} is not a file and could not be downloaded from huggingface.co ({first_line(error)}). "
            "Give --model.pretrained the path of a weights file, or null to train from scratch."
        ) from error
