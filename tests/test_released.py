"""What programs written against earlier releases rely on. The tests of each format open those releases' files."""

import inspect
import json
from pkgutil import resolve_name

import pytest
from paths import FIXTURES

from tabconv_pl import Report, TabConvConfig
from tabconv_pl.cli.run_folder import RunFolder
from tabconv_pl.cli.sweep import Grid, Sweep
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


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("fast", {}),
        ("Masked", {"m": 0.1}),
        ("accurate", {"max_r_f": 0.4, "max_r_s": 2.0, "tolerance": 1}),
        ("small", {"max_r_f": 0.22, "max_r_s": 0.6, "entries": "int8", "tolerance": 4}),
    ],
)
def test_a_presets_earlier_name_still_gives_it(name, settings):
    assert TabConvConfig.preset(name) == TabConvConfig(**settings)


def test_work_under_way_is_kept_though_its_preset_has_another_name(tmp_path):
    (tmp_path / "small_sparse_chosen_m0.json").write_text("{}")
    points = Grid(m=[0, 0.5]).configs({"preset": "small_tables"})
    assert list(Sweep(points, tmp_path, {}).configs) == ["small_sparse_chosen_m0", "small-tables_sparse_chosen_m0.5"]
    (progress := tmp_path / "checkpoints/retraining-1.ckpt").parent.mkdir()
    for preset, k, is_kept in (("fast", 16, True), ("tables", 16, True), ("tables", 32, False)):
        with RunFolder(tmp_path, False, {"tabconv": {"preset": preset, "k": k}}).running(trains=False):
            assert preset == "fast" or progress.exists() == is_kept
            progress.touch()
