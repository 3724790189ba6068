"""Start a network from published weights."""

import logging
from pathlib import Path

from huggingface_hub import hf_hub_download
from torch import nn

from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.storage.weights import read_weights, without_wrappers

log = logging.getLogger(__name__)


def start_from(network: nn.Module, source: str) -> None:
    """Copy the tensors that match by name and shape from a weights file or a Hugging Face repository."""
    own = network.state_dict()
    published, _ = read_weights(Path(source) if Path(source).is_file() else _download(source))
    published = without_wrappers(published, own)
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
