"""Read the weight files that users bring, without running code from them."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from tabconv_pl.errors import TabConvError, first_line

KEY = "tabconv"  # of a table model's description, in a file's metadata and in a checkpoint's state dict
# What training scripts save beside the weights. None of it is rebuilt: `_Unread` takes its place.
SETTINGS = (
    "argparse.Namespace",
    "types.SimpleNamespace",
    "numpy.dtype",
    "numpy.core.multiarray.scalar",
    "numpy._core.multiarray.scalar",
    "pathlib.PosixPath",
    "pathlib.WindowsPath",
    "pathlib._local.PosixPath",
    "pathlib._local.WindowsPath",
)


class _Unread:
    def __init__(self, *args: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise TabConvError(f"{path} {problem}. Check the path.")


def is_safetensors(path: Path) -> bool:
    """Judge by content: the format opens with an 8-byte length and then a JSON object."""
    require_file(path)
    with path.open("rb") as file:
        return file.read(9)[8:] == b"{"


def read_safetensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata of a safetensors file."""
    with _opened(path) as file:
        names = file.keys()
        # The library maps the file; a copy outlives a later change to it.
        return {name: file.get_tensor(name).clone() for name in names}, file.metadata() or {}


def read_metadata(path: Path) -> dict[str, str]:
    """Empty unless it is a safetensors file."""
    if not is_safetensors(path):
        return {}
    with _opened(path) as file:
        return file.metadata() or {}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    require_file(path)
    try:
        with safe_open(path, "pt") as file:
            yield file
    except SafetensorError as error:
        raise TabConvError(
            f"{path} is damaged or is not a safetensors file ({first_line(error)}). Copy or save it again."
        ) from error


def is_cut_short(checkpoint: Path) -> bool:
    """`torch.save` writes a zip archive, whose directory comes last."""
    with checkpoint.open("rb") as file:
        return b"PK\x03\x04".startswith(file.read(4)) and not zipfile.is_zipfile(file)


def read_checkpoint(path: Path) -> Any:
    """What `torch.save` wrote, provided that it holds only tensors and plain values."""
    require_file(path)
    if is_cut_short(path):
        raise TabConvError(f"{path} is damaged: it ends too soon, as a truncated copy does. Copy or save it again.")
    try:
        with torch.serialization.safe_globals([(_Unread, name) for name in SETTINGS]):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file can fail in the zip reader, the unpickler or a tensor's constructor
        kind = re.search(r"GLOBAL ([\w.]+)", str(error))
        problem = f"holds Python objects ({kind[1]})" if kind else "is damaged, or holds Python objects"
        raise TabConvError(
            f"{path} {problem}, which are never unpickled. "
            "Save the weights alone: torch.save(model.state_dict(), path)."
        ) from error


def load_weights(network: nn.Module, weights: Mapping[str, Tensor], origin: Path) -> None:
    """Give `network` these weights, all of them or none."""
    own = tensors_of(network)
    counters = {name: tensor for name, tensor in own.items() if name.endswith("num_batches_tracked")}
    weights = {**counters, **weights}  # old files lack them, and inference does not read them
    problems = [f"{name} is missing" for name in own if name not in weights]
    for name, tensor in weights.items():
        if name not in own:
            problems.append(f"{name} is not part of the network")
        elif tensor.shape != own[name].shape:
            problems.append(f"{name} has shape {list(tensor.shape)}, not {list(own[name].shape)}")
    if problems:
        more = f", and {len(problems) - 2} more" if len(problems) > 2 else ""
        raise another_architecture(origin, "; ".join(problems[:2]) + more)
    network.load_state_dict(weights, strict=False)


class ArchitectureError(TabConvError):
    """The weights are sound, but of another network."""


def another_architecture(origin: Path, evidence: str) -> TabConvError:
    return ArchitectureError(
        f"{origin} holds weights of another architecture: {evidence}. "
        "Use the network and the number of classes that it was made with."
    )


def tensors_of(network: nn.Module) -> dict[str, Tensor]:
    """The state dict, without any extra state that is no tensor."""
    return {name: value for name, value in network.state_dict().items() if isinstance(value, Tensor)}
