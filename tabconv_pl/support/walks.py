"""A network's parts. Its own attributes may hide the methods `modules`, `parameters` and `buffers`."""

from collections.abc import Iterator

from torch import Tensor, nn


def modules_of(network: nn.Module) -> Iterator[nn.Module]:
    return nn.Module.modules(network)


def parameters_of(network: nn.Module) -> Iterator[nn.Parameter]:
    return nn.Module.parameters(network)


def buffers_of(network: nn.Module) -> Iterator[Tensor]:
    return nn.Module.buffers(network)
