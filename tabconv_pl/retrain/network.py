"""From a network to one that trains through its tables, and from that to its table model."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.config import TabConvConfig, as_config
from tabconv_pl.errors import TabConvError
from tabconv_pl.kinds import Int8Layer
from tabconv_pl.kinds.table import Unrounded
from tabconv_pl.layers import ConvertedLayer
from tabconv_pl.network.copies import bare_copy, copy_network, working_copy
from tabconv_pl.network.modules import converted_layers, no_grad_or_autocast, replace
from tabconv_pl.network.record import ATTRIBUTE, WHILE_TRAINABLE, is_trainable, record_of
from tabconv_pl.pipeline.conversion import checked, finish, fit, with_masking
from tabconv_pl.plan.planners import make_plan
from tabconv_pl.retrain.int8 import TrainableInt8
from tabconv_pl.retrain.layer import FrozenLayer, TrainableExact, TrainableLayer, Weights, factor_and_offset
from tabconv_pl.retrain.table import TrainableTable
from tabconv_pl.support.batches import Data

SMALLEST_FACTOR = 1e-12  # of a batch norm; below it a channel is constant, and its weights cannot be told
UNMEASURED = "It was trained after the conversion, so its outputs are no longer held to the original's."


def trainable(model: nn.Module, data: Data, config: str | TabConvConfig = "tables") -> nn.Module:
    """Return a copy of `model`, in training mode, that computes what `tabularize` would give and can learn.

    Train it in any loop, and then call `freeze`. Its parameters are the dense weights and the batch norms. Its
    prototypes follow the data by themselves in training mode, for which all ranks must run the same layers.

    Args:
        model: Any network. It is left untouched.
        data: Calibration inputs, as for `tabularize`.
        config: A preset's name, or the settings.
    """
    calibration = calibrate(model, data, config := as_config(config))
    fitted = fit(calibration, make_plan(calibration, config), for_retraining=True)
    fitted, scores = with_masking(calibration, fitted, config, for_retraining=True)
    fitted = checked(calibration, fitted, config, for_retraining=True)
    return unfolded(finish(calibration, fitted, config, scores), fitted.unrounded, model)


@no_grad_or_autocast()
def freeze(net: nn.Module) -> nn.Module:
    """Return the table model that computes what `net` computes in eval mode. `net` is left untouched."""
    if not is_trainable(net):
        raise TabConvError(f"This {type(net).__name__} is not trainable. Pass what tabconv_pl.trainable returned.")
    tables = bare_copy(net, share_tensors=False)
    for name, layer in list(tables.named_modules()):
        if isinstance(layer, TrainableLayer | FrozenLayer):
            replace(tables, name, layer.frozen())
    vars(tables).pop(WHILE_TRAINABLE).attach_to(tables)
    tables.zero_grad()
    return tables.float().eval()


@no_grad_or_autocast()
def unfolded(tables: nn.Module, unrounded: dict[str, Unrounded], model: nn.Module) -> nn.Module:
    """The trainable form of a table model, with the batch norms of the `model` that it was made from."""
    original, folds, layers = working_copy(model), record_of(tables).folds, dict[str, nn.Module]()
    for name in {*folds, *converted_layers(tables)}:
        layer: Any = tables.get_submodule(name)
        dense, bn = original.get_submodule(name), original.get_submodule(folds[name]) if name in folds else None
        if start := unrounded.get(name):
            weights = _unfolded(layer.window.as_weight(start.matrix), start.bias, dense, bn)
            layers[name] = TrainableTable(layer, start, weights, record_of(tables).config["weigh_channels"])
        elif isinstance(layer, Int8Layer):
            layers[name] = TrainableInt8(layer, _unfolded(layer.dense_weight(), layer.bias, dense, bn))
        elif not isinstance(layer, ConvertedLayer):
            layers[name] = TrainableExact(layer, _unfolded(layer.weight, layer.bias, dense, bn))
    net = with_layers(tables, layers, original)
    getattr(net, WHILE_TRAINABLE).quality = UNMEASURED
    return net.train()


def with_layers(tables: nn.Module, layers: dict[str, Any], original: nn.Module | None = None) -> nn.Module:
    """A copy with these trainable layers. Gradients pass through its other converted layers, which stay as they are."""
    net = copy_network(tables)
    for name in layers:  # so that the large tables are not copied
        replace(net, name, nn.Identity())
    net = copy_network(net, share_tensors=False)
    for name, layer in converted_layers(net).items():
        replace(net, name, FrozenLayer(layer))
    for name, layer in layers.items():
        replace(net, name, layer.stand_in_for(original.get_submodule(name)) if original else layer)
    setattr(net, WHILE_TRAINABLE, deepcopy(vars(net).pop(ATTRIBUTE)))
    return net


def _unfolded(weight: Tensor, bias: Tensor, dense: Any, bn: Any) -> Weights:
    """For the weight and bias that were fitted in the place of the `dense` layer and its batch norm."""
    if weight.shape != dense.weight.shape:  # a table of a grouped layer joins all its channels
        dense.weight = nn.Parameter(torch.zeros_like(weight), dense.weight.requires_grad)
    own = nn.Parameter(dense.weight.detach().clone(), dense.weight.requires_grad)  # it may have been tied
    if bn is None:
        return Weights(own.copy_(weight), nn.Parameter(bias.clone(), own.requires_grad))  # type: ignore[arg-type]
    factor, offset = factor_and_offset(bn)
    is_told, by_output = factor.abs() > SMALLEST_FACTOR, (-1, *[1] * (weight.ndim - 1))
    own.copy_((weight / factor.view(by_output)).where(is_told.view(by_output), own))
    bn.running_mean -= ((bias - offset) / factor - (0 if dense.bias is None else dense.bias)).where(is_told, 0)
    return Weights(own, dense.bias, bn)
