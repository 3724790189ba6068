"""Table models inside checkpoints.

A state dict can load only after the table layers exist again, and Lightning restores a callback's own state
later than that. So the description travels in the state dict, and a hook rebuilds the layers as it loads.
"""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.network.record import is_table_model, is_trainable
from tabconv_pl.network.wrappers import simplify, unwrapped
from tabconv_pl.storage.description import Description, describe
from tabconv_pl.storage.weight_sets import renamed
from tabconv_pl.storage.weights import KEY

ACCEPTS = "_tabconv_accepts_checkpoints"
# A key: a module that cannot take the checkpoint runs none of our code, but PyTorch's error lists unexpected keys.
ADVICE = (
    "This checkpoint holds a table model: load it on a Trainer that has the TabConv callback, or read its network with "
    "tabconv_pl.load(path, model)"
)


def mark(state_dict: dict[str, Any], tables: nn.Module, name: str) -> None:
    """Add the description of `tables`, the submodule `name`, as an entry: a copy of the dict keeps that."""
    prefix, entries = f"{name}." * bool(name), dict(state_dict)
    state_dict.clear()
    state_dict.update({prefix + ADVICE: "", **entries, prefix + KEY: describe(unwrapped(tables))})


def accept(network: nn.Module) -> None:
    """Let the network become a table model when a table model's state dict is loaded into it, and give one too."""
    if ACCEPTS not in vars(network):
        network.register_state_dict_post_hook(_describe)
        network.register_load_state_dict_pre_hook(_rebuild)
        vars(network)[ACCEPTS] = True


def _describe(network: nn.Module, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
    """Lightning asks no callback when it saves the weights alone. PyTorch's metadata adds no entry."""
    if is_table_model(network):
        metadata[KEY] = describe(unwrapped(network))


def _rebuild(network: nn.Module, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any) -> None:
    state_dict.pop(prefix + ADVICE, None)
    text = state_dict.pop(prefix + KEY, metadata.get(KEY))
    if text is None or is_trainable(network):  # earlier releases described a network that was being retrained too
        return
    names = [name for name, value in state_dict.items() if name.startswith(prefix) and isinstance(value, Tensor)]
    with no_grad_or_autocast():
        tensors = {name.removeprefix(prefix): state_dict.pop(name) for name in names}
        if not is_table_model(network):
            simplify(bare := unwrapped(network))
            copies = {name: tensor.clone() for name, tensor in renamed(tensors, bare).items()}
            Description(text, Path("The checkpoint")).reshape(bare, copies)
        state_dict.update({prefix + name: tensor for name, tensor in renamed(tensors, network).items()})
