"""What importing the package costs, and that its names are all there."""

import pkgutil
import subprocess
import sys

import pytest

import tabconv_pl


def test_the_package_imports_no_library():
    code = "import sys, tabconv_pl; from tabconv_pl import TabConvError; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "tabconv_pl" in modules
    assert not {"torch", "numpy", "lightning"} & set(modules)


def test_public_names_are_functions_and_classes_that_no_submodule_can_shadow():
    assert all(callable(getattr(tabconv_pl, name)) for name in tabconv_pl.__all__)
    assert set(tabconv_pl.__all__) <= set(dir(tabconv_pl))
    assert not set(tabconv_pl.__all__) & {module.name for module in pkgutil.iter_modules(tabconv_pl.__path__)}


def test_submodules_are_attributes_and_other_names_are_not(monkeypatch):
    monkeypatch.delattr(tabconv_pl, "errors")
    assert tabconv_pl.errors.TabConvError is tabconv_pl.TabConvError
    with pytest.raises(AttributeError, match="tabularise"):
        tabconv_pl.tabularise  # noqa: B018
