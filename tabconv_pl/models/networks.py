"""The paper's three networks, the ResNet of its authors' code, and the demo's network, by name."""

from collections.abc import Callable
from functools import partial

from torch import nn
from torchvision.models import resnet18, resnet34
from torchvision.models.resnet import BasicBlock


def _conv(inputs: int, outputs: int, size: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs), nn.ReLU(True)]


def network_in_network(num_classes: int = 10) -> nn.Module:
    """The paper's nine layers. Batch norm is our addition: it shortens training and folds away."""
    first = [*_conv(3, 192, 5), *_conv(192, 160, 1), *_conv(160, 96, 1), nn.MaxPool2d(3, 2, 1), nn.Dropout(0.1)]
    second = [*_conv(96, 192, 5), *_conv(192, 192, 1), *_conv(192, 192, 1), nn.MaxPool2d(3, 2, 1), nn.Dropout(0.1)]
    third = [*_conv(192, 192, 3), *_conv(192, 192, 1), nn.Conv2d(192, num_classes, 1)]
    return nn.Sequential(*first, *second, *third, nn.AdaptiveAvgPool2d(1), nn.Flatten())


def authors_resnet18(num_classes: int = 10) -> nn.Module:
    """As in the code of the paper's authors: a 3×3 stem, and in place of the pool a first block of stride 2."""
    network = resnet18(num_classes=num_classes)
    network.conv1, network.maxpool = nn.Conv2d(3, 64, 3, 2, 1, bias=False), nn.Identity()
    network.layer1[0] = BasicBlock(64, 64, 2, nn.Sequential(*_conv(64, 64, 1, stride=2)[:2]))
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d):
            layer.reset_parameters()  # they start from PyTorch's default weights, not from torchvision's larger ones
    return network


def tiny(num_classes: int = 10) -> nn.Module:
    """Four convolutions that train in seconds, for the demo."""
    layers = [*_conv(3, 32, 4, stride=4), *_conv(32, 32, 3), *_conv(32, 64, 3, stride=2), *_conv(64, 64, 3)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, num_classes))


# A residual block that starts as the identity lets ResNet-34 start from the weights of ResNet-18.
NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "resnet18": partial(resnet18, zero_init_residual=True),
    "resnet34": partial(resnet34, zero_init_residual=True),
    "authors_resnet18": authors_resnet18,
    "nin": network_in_network,
    "tiny": tiny,
}
