"""Small networks and data that many tests share."""

import multiprocessing
import os

import torch
from torch import nn

from tabconv_pl import TabConvConfig
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.kinds import Int8Layer, TableLayer
from tabconv_pl.pipeline.conversion import finish, fit
from tabconv_pl.plan.planners import make_plan
from tabconv_pl.retrain.student import make_student


def conv(inputs=8, outputs=8, **options):
    return nn.Conv2d(inputs, outputs, 3, padding=1, **options)


def norm(channels=8, kind=nn.BatchNorm2d, **options):
    """A batch norm that is far from the identity, so that a wrong fold shows."""
    layer = kind(channels, **options)
    with torch.no_grad():
        for tensor in (layer.weight, layer.running_var):
            if tensor is not None:
                tensor.uniform_(0.5, 2)
        for tensor in (layer.bias, layer.running_mean):
            if tensor is not None:
                tensor.normal_(0, 0.3)
    return layer


class Residual(nn.Module):
    """In-place ReLU and `+=`, a shared ReLU, and a `view` that needs the memory format kept."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(conv(3), norm(), nn.ReLU(True))
        self.conv1, self.bn1, self.conv2, self.bn2 = conv(bias=False), norm(), conv(bias=False), norm()
        self.relu = nn.ReLU(True)
        self.down = nn.Sequential(conv(8, 16, stride=2), norm(16), nn.ReLU(True))
        self.fc = nn.Linear(16 * 16, 5)

    def forward(self, x):
        x = self.stem(x)
        out = self.bn2(self.conv2(self.relu(self.bn1(self.conv1(x)))))
        out += x
        out = self.down(self.relu(out))
        return self.fc(out.view(x.size(0), -1))


def images(count=256, channels=3, side=8, seed=0):
    return torch.randn(count, channels, side, side, generator=torch.Generator().manual_seed(seed))


def fine(**changes):
    """Tables so fine that the result must be close to the dense network's."""
    settings = {"v": 1, "k": 128, "entries": "float32", "exact_if_cheaper": False, "exact_ends": False}
    return TabConvConfig(**settings | changes)


def table_layers(network):
    return {name: module for name, module in network.named_modules() if isinstance(module, TableLayer)}


def int8_layers(network):
    return {name: module for name, module in network.named_modules() if isinstance(module, Int8Layer)}


def tables_and_student(model, x, config):
    calibration = calibrate(model, x, config)
    fitted = fit(calibration, make_plan(calibration, config), for_retraining=True)
    return (tables := finish(calibration, fitted, config)), make_student(tables, fitted.unrounded)


def holds_after_a_fork(condition):
    process = multiprocessing.get_context("fork").Process(target=lambda: os._exit(int(not condition())), daemon=True)
    process.start()
    process.join(60)
    return process.exitcode == 0


def error(actual, expected):
    """The size of the difference, relative to how much the expected output varies between images."""
    return float((actual - expected).detach().norm() / (expected - expected.mean(0)).detach().norm())


class Net(nn.Module):
    def __init__(self, function, **modules):
        super().__init__()
        self.function = function
        for name, module in modules.items():
            self.add_module(name, module)

    def forward(self, x):
        return self.function(self, x)


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = conv(), conv()

    def forward(self, left, right, mask=None):
        left = self.a(left) if mask is None else left * mask
        return left, self.b(left + right)
