"""Table models inside checkpoints.

A state dict can load only after the table layers exist again, and Lightning restores a callback's own state
later than that. So the description travels in the state dict, and a hook rebuilds the layers as it loads.
"""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from tabconv_pl.network.blueprint import is_table_model
from tabconv_pl.network.modules import plain_tensors
from tabconv_pl.storage.description import KEY, Description, describe

ACCEPTS = "_tabconv_accepts_checkpoints"


def mark(state_dict: dict[str, Any], tables: nn.Module, name: str) -> None:
    """Add the description of `tables`, the submodule `name` of the state dict's owner."""
    state_dict[f"{name}.{KEY}" if name else KEY] = describe(tables)


def accept(network: nn.Module) -> None:
    """Let the network become a table model when a marked state dict is loaded into it."""
    if not getattr(network, ACCEPTS, False):
        network.register_load_state_dict_pre_hook(_rebuild)
        setattr(network, ACCEPTS, True)


def _rebuild(network: nn.Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    text = state_dict.pop(prefix + KEY, None)
    if text is not None and not is_table_model(network):
        with plain_tensors():
            tensors = {
                name.removeprefix(prefix): value.clone()
                for name, value in state_dict.items()
                if name.startswith(prefix) and isinstance(value, Tensor)
            }
            Description(text, Path("The checkpoint")).reshape(network, tensors)
