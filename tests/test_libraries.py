"""What we assume of other libraries and of devices that CI lacks."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import torch
from networks import Residual, images
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from tabconv_pl import TabConvConfig, evaluate, tabularize
from tabconv_pl.calibration.calibration import calibrate
from tabconv_pl.pipeline.validation import validation_by

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def requirements(lines):
    return {canonicalize_name(wanted.name): wanted.specifier for wanted in map(Requirement, lines)}


def test_every_library_that_a_module_imports_is_declared():
    declared, owners = (
        requirements(sum(PROJECT["optional-dependencies"].values(), PROJECT["dependencies"])),
        packages_distributions(),
    )
    imported = set()
    for path in (*ROOT.glob("tabconv_pl/**/*.py"), *ROOT.glob("callbacks/*.py")):
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    foreign = imported - {*sys.stdlib_module_names, "tabconv_pl"}
    assert "torch" in foreign
    assert [name for name in foreign if declared.keys().isdisjoint(map(canonicalize_name, owners[name]))] == []


def test_the_lowest_pillow_has_avif_in_its_wheels():
    assert "11.2.1" not in requirements(PROJECT["dependencies"])["pillow"]


class WithoutFloat64(TorchFunctionMode):
    """A stand-in for Apple's MPS. What comes of the given tensors is on it, until it is moved to the CPU."""

    def __init__(self, *tensors):
        super().__init__()
        self.on_device = WeakIdKeyDictionary(dict.fromkeys(tensors, True))

    def __torch_function__(self, function, types, args=(), kwargs=None):
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        result = function(*args, **(kwargs or {}))
        if not any(x in self.on_device for x in given):
            return result
        if function is torch.Tensor.cpu or (function is torch.Tensor.to and args[1:2] == ("cpu",)):
            return result.clone()
        if getattr(function, "__self__", None) is torch.Tensor.is_mps:
            return True
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor):
                assert x.dtype != torch.float64, f"{function.__name__} makes float64 on the device"
                self.on_device[x] = True
        return result


@pytest.mark.parametrize(
    "config", [TabConvConfig(refit=True, k=4, cache=True), TabConvConfig(int8=True, k=4, cache=True)]
)
def test_nothing_becomes_float64_on_the_models_device(config, monkeypatch):
    monkeypatch.setenv("TABCONV_BACKEND", "torch")
    model, x, other = Residual(), images(16), images(16, seed=1)
    with WithoutFloat64(x, other):
        assert evaluate(model, tabularize(model, x, config), other).kl < 1
        validation_by(calibrate(model, x, config), other, cache=True).score(model.eval())
