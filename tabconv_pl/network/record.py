"""The record of a conversion, which a table model carries and its file stores."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.conventions import keep_conventions
from tabconv_pl.network.modules import converted_layers, replace
from tabconv_pl.network.wrappers import simplify, unwrapped
from tabconv_pl.support.walks import parameters_of

ATTRIBUTE = "_tabconv_record"
WHILE_TRAINABLE = "_tabconv_record_to_be"  # where a trainable network keeps it


@dataclass
class ConversionRecord:
    """How a table model differs from its original, apart from the converted layers, which describe themselves."""

    config: dict[str, Any]
    folds: dict[str, str]  # layer → the batch norm that was folded into it
    removed_relus: list[str]
    notes: dict[str, str]  # layer → its reason in the plan, in words
    origin: dict[str, Any] = field(default_factory=dict)  # what the command line knows of the network and its data
    unmasked_s_c: dict[str, float] = field(default_factory=dict)  # what masking measured, with every layer converted
    search: dict[str, Any] | None = None  # the budget and the trials, if a search chose the layers' settings
    unmasked_harms: dict[str, float] = field(default_factory=dict)  # likewise before masking, and before retraining
    quality: str | None = None  # what the check on held-out images found, in words

    def attach_to(self, network: nn.Module) -> None:
        setattr(network, ATTRIBUTE, self)
        keep_conventions(network)


def is_table_model(network: nn.Module) -> bool:
    return hasattr(unwrapped(network), ATTRIBUTE)


def is_trainable(network: nn.Module) -> bool:
    return hasattr(unwrapped(network), WHILE_TRAINABLE)


def require_frozen(network: nn.Module) -> None:
    if is_trainable(network):
        raise TabConvError("This network is still trainable. tabconv_pl.freeze(net) gives its table model.")


def record_of(tables: nn.Module) -> ConversionRecord:
    require_frozen(tables)
    if not is_table_model(tables):
        raise TabConvError(f"This {type(tables).__name__} is no table model. Pass what tabularize or load returned.")
    return getattr(unwrapped(tables), ATTRIBUTE)


def swap_in(network: nn.Module, tables: nn.Module) -> None:
    """Turn the original network into its table model, in place."""
    record, network = record_of(tables), unwrapped(network)
    simplify(network)
    dtypes = {x.dtype for x in parameters_of(network) if x.is_floating_point()}
    for name in {*record.folds, *record.folds.values(), *record.removed_relus, *converted_layers(tables)}:
        replace(network, name, tables.get_submodule(name))
    record.attach_to(network)
    network.load_state_dict(tables.state_dict())  # retraining changes the exact layers too
    if len(dtypes) == 1 and (dtype := dtypes.pop()) != torch.float32:  # folded layers have come in float32
        network.to(dtype)
