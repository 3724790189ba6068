"""The tensors that a model file leaves out, because loading can compute them from the others to the bit."""

from collections.abc import Mapping
from math import prod

from torch import Tensor, nn

from tabconv_pl.encoders import Coder
from tabconv_pl.errors import TabConvError
from tabconv_pl.layers.factors import Factors
from tabconv_pl.machine import available_memory
from tabconv_pl.network.blueprint import int8_layers, table_layers
from tabconv_pl.storage.weights import tensors_of, under


def stored_tensors(tables: nn.Module) -> dict[str, Tensor]:
    """What a model file holds. A table that is no longer the product of its factors is stored whole."""
    tensors = tensors_of(tables)
    for name, layer in (table_layers(tables) | int8_layers(tables)).items():
        if any(f"{name}.{key}" not in tensors for key in layer.state_dict()):
            raise TabConvError(
                f"The network's state_dict renames or drops the tensors of {name}, so no file could be loaded again. "
                "Remove that hook or wrapper before converting."
            )
    for name, layer in table_layers(tables).items():
        own, coder = under(name, tensors), type(layer.coder)
        derivable = {"table", *(f"coder.{key}" for key in coder.derived)}
        others = {key: tensor for key, tensor in own.items() if key not in derivable}
        for key, tensor in missing_tensors(others, coder).items():
            if tensor.dtype == own[key].dtype and tensor.equal(own[key]):
                del tensors[f"{name}.{key}"]
    return tensors


def missing_tensors(own: Mapping[str, Tensor], coder: type[Coder]) -> dict[str, Tensor]:
    """Those that one table layer's tensors lack, and that can be computed."""
    missing = {}
    if keys := [key for key in coder.derived if f"coder.{key}" not in own]:
        built = coder(**under("coder", own))
        missing = {f"coder.{key}": built.get_buffer(key) for key in keys}
    if "table" not in own and (factors := factors_in(own)):
        if 2 * (size := prod(factors.table_shape)) > (free := available_memory()):
            raise TabConvError(
                f"Rebuilding a table of {size / 1e9:,.1f} GB takes twice that, and {free / 1e9:,.1f} GB of memory is "
                "free. Free some, or convert the network with a lower K."
            )
        missing["table"] = factors.table()
    return missing


def factors_in(own: Mapping[str, Tensor]) -> Factors | None:
    return Factors(**tensors) if (tensors := under("factors", own)) else None
