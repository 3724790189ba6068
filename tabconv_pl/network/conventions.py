"""What other libraries expect of any network, and a table model would not give them."""

from typing import Any, NoReturn

from torch import nn

from tabconv_pl.errors import TabConvError
from tabconv_pl.layers import ConvertedLayer, DenseLayer
from tabconv_pl.network.modules import converted_layers
from tabconv_pl.support.walks import modules_of, parameters_of

HUGGING_FACE_SAVERS = ("save_pretrained", "push_to_hub")


def is_of_hugging_face(network: nn.Module) -> bool:
    return hasattr(type(network), HUGGING_FACE_SAVERS[0])


def keep_conventions(tables: nn.Module) -> None:
    """In place. Much code finds a network's device and type from its first parameter."""
    weighted = [module for module in modules_of(tables) if isinstance(module, DenseLayer | ConvertedLayer)]
    for layer in converted_layers(tables).values():
        layer.before_exact_end = isinstance(weighted[-1], DenseLayer)
    for part in modules_of(tables):
        if (part is tables or is_of_hugging_face(part)) and (layers := converted_layers(part)):
            if next(parameters_of(part), None) is None:
                next(iter(layers.values())).hold_empty_parameter()
            vars(part).update({name: _refuse_saving for name in HUGGING_FACE_SAVERS if hasattr(type(part), name)})


def _refuse_saving(*args: Any, **kwargs: Any) -> NoReturn:
    raise TabConvError(
        "from_pretrained would rebuild the dense layers, with random weights in place of the tables. Write a table "
        "model with tabconv_pl.save(tables, path), and read it with tabconv_pl.load(path, original_architecture)."
    )
