"""Merge batch norms into the layers before them, and ReLUs into the table layers before them."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from tabconv_pl.network.checks import Reference
from tabconv_pl.network.copies import copy_network
from tabconv_pl.network.graph import Followers
from tabconv_pl.network.modules import converted_layers, is_plain, replace
from tabconv_pl.network.probe import BATCH_NORMS, DENSE_LAYERS, Probe

log = logging.getLogger(__name__)


def fold_batch_norms(network: nn.Module, found: Probe, example: Any) -> tuple[nn.Module, dict[str, str]]:
    """A copy of the network with its batch norms folded, and which norm went into which layer."""
    followers, reference = Followers(network), Reference(network, example)
    pairs = {name: followers.module_after(name) for name in found.layers}
    folds = {
        name: norm
        for name, norm in pairs.items()
        if norm and followers.call_count(norm) == 1 and _can_fold(network, found, name, norm)
    }
    if folds and not reference.holds_for(_folded(network, folds)):
        for name, norm in list(folds.items()):
            if not reference.holds_for(_folded(network, {name: norm})):
                log.warning("%s stays: the output changes when it is folded into %s.", norm, name)
                del folds[name]
    return _folded(network, folds), folds


def fuse_relus(network: nn.Module, found: Probe, example: Any) -> list[str]:
    """Let table layers apply the ReLU that follows them. Returns the ReLU modules that this made needless."""
    followers, reference = Followers(network), Reference(network, example)
    layers = {
        name: layer
        for name, layer in converted_layers(network).items()
        if layer.fuses_relu and followers.relu_follows(name)
    }
    fused_calls = Counter(filter(None, map(followers.module_after, layers)))
    # A ReLU module with another caller stays, and does no harm: ReLU twice is ReLU once.
    needless = {
        name: network.get_submodule(name)
        for name, count in fused_calls.items()
        if count == followers.call_count(name) == found.usage[name].calls
    }

    def switch(fused: bool) -> None:
        for layer in layers.values():
            layer.relu = fused
        for name, relu in needless.items():
            replace(network, name, nn.Identity().eval() if fused else relu)

    switch(True)
    if reference.holds_for(network):
        return list(needless)
    log.warning("The ReLUs stay separate: the output changes when they are fused.")
    switch(False)
    return []


@contextmanager
def without_fused_relus(network: nn.Module) -> Iterator[list[str]]:
    """For a while the layers apply none. It gives the names of those that did."""
    fused = {name: layer for name, layer in converted_layers(network).items() if layer.relu}
    with ExitStack() as restore:
        for layer in fused.values():
            layer.relu = False
            restore.callback(setattr, layer, "relu", True)
        yield list(fused)


def _can_fold(network: nn.Module, found: Probe, name: str, norm_name: str) -> bool:
    layer, norm = network.get_submodule(name), network.get_submodule(norm_name)
    if not (is_plain(layer, *DENSE_LAYERS) and is_plain(norm, *BATCH_NORMS)) or hasattr(layer, "parametrizations"):
        return False
    private = all(found.usage[key].calls == 1 and not found.usage[key].read_from_outside for key in (name, norm_name))
    # A batch norm scales axis 1, which holds a linear layer's features only in a matrix.
    same_axis = len(found.usage[name].output_shape) == layer.get_parameter("weight").ndim
    return private and same_axis and norm.running_var is not None


def _folded(network: nn.Module, folds: dict[str, str]) -> nn.Module:
    network = copy_network(network)
    for name, norm_name in folds.items():
        layer: Any = network.get_submodule(name)
        norm: Any = network.get_submodule(norm_name)
        statistics = (norm.running_mean, norm.running_var, norm.eps)
        layer.weight, layer.bias = fuse_conv_bn_weights(layer.weight, layer.bias, *statistics, norm.weight, norm.bias)
        replace(network, norm_name, nn.Identity().eval())
    return network
