"""What programs written against earlier releases rely on. The tests of each format open those releases' files."""

import inspect
import json
from pkgutil import resolve_name

import pytest
from paths import FIXTURES

from tabconv_pl import Report, TabConvConfig
from tabconv_pl.storage.migrations import as_first_released

API = json.loads((FIXTURES / "api.json").read_text("utf-8"))  # each public name, with its parameters in their order


@pytest.mark.parametrize("name", API)
def test_a_released_name_takes_its_arguments_and_needs_no_others(name):
    value = resolve_name(name)
    if API[name] is not None:
        parameters = [*inspect.signature(value).parameters.values()]
        assert [x.name for x in parameters if x.name in API[name]] == API[name]
        added = [x for x in parameters if x.name not in API[name]]
        assert all(
            x.default is not x.empty and (x.kind is x.KEYWORD_ONLY or parameters.index(x) >= len(API[name]))
            for x in added
        )


def test_a_report_with_int8_layers_opens_whole_and_its_config_still_names_the_same_checkpoints():
    content = json.loads((FIXTURES / "report_v1_int8.json").read_text("utf-8"))
    report = Report.from_dict(content)
    assert [layer.form for layer in report.layers] == ["int8", "table", "table", "table", "int8"]
    assert all(
        old.items() <= new.items() for old, new in zip(content["layers"], report.to_dict()["layers"], strict=True)
    )
    assert repr(as_first_released(TabConvConfig(**content["config"]).to_dict())) == repr(content["config"])
