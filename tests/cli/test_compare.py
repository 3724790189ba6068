"""Runs that can be told apart: in `tabconv compare`, and in a logger's config."""

import json
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml
from commands import refusal, report_in
from paths import FIXTURES

from tabconv_pl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args", "ignore:The table model may be much worse")

LOGGER = '--trainer.logger={"class_path": "CSVLogger", "init_args": {"save_dir": "logs"}}'
COMMAND = ["fit", "--model=lightning_modules.SelfSufficient", "--trainer.max_epochs=1", LOGGER]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def released_run(name, **changes):
    Path(name).mkdir()
    Path(name, "report.json").write_text(json.dumps(json.loads((FIXTURES / "report_v1.json").read_text()) | changes))
    shutil.copy(FIXTURES / "config_v1.yaml", Path(name, "config.yaml"))
    return name


def rows_in(text):
    return {words[0]: words[1:] for words in map(str.split, text.splitlines()) if words}


@pytest.mark.usefixtures("_quick_reports")
def test_two_runs_show_their_figures_and_only_the_settings_that_differ(capsys):
    main([*COMMAND, "--tabconv.k=4", "--out=a"])
    main([*COMMAND, "--tabconv.k=16", "--seed_everything=3", "--out=b"])
    capsys.readouterr()
    main(["compare", "a", "b/report.json"])
    figures, settings = map(rows_in, capsys.readouterr().out.split("Settings that differ"))
    assert [*map(float, figures["R_F"])] == pytest.approx([report_in(run)["r_f"] for run in "ab"], rel=1e-3)
    assert "converted/hits" in figures
    differing = {key: cells for key, cells in settings.items() if len(cells) == 2 and key != "1."}
    assert differing == {"seed_everything": ["0", "3"], "tabconv.k": ["4", "16"], "tabconv.seed": ["0", "3"]}

    logged = yaml.safe_load(Path("logs/lightning_logs/version_1/hparams.yaml").read_text())
    names = {"dataset": "own_data", "network": "lightning_modules.SelfSufficient", "preset": "tables"}
    assert logged.items() >= (names | {"seed": 3, "epochs": 1, "K": 16, "version": version("tabconv-pl")}).items()
    assert logged["tabconv"].items() >= report_in("b")["config"].items()
    assert (logged["retrain"]["epochs"], "logger" in logged["trainer"]) == (0, False)


def test_the_page_draws_released_runs_and_keeps_their_names_as_text(capsys):
    runs = [released_run("<b>[red]old", r_f=0.25), *(released_run(f"run{n}", data=f"set{n}") for n in range(6))]
    for _ in range(2):  # its own page may be replaced
        main(["compare", *runs])
    out, page = capsys.readouterr().out, Path("comparison.html").read_text()
    assert all(word in out for word in ("<b>[red]old", "0.25", "set0", "set5"))
    assert ("<b>[red]" in page, "&lt;b&gt;[red]old" in page) == (False, True)
    assert page.count("data:image/svg+xml") >= 2


def test_what_is_no_run_and_a_page_of_the_users_are_refused(capsys):
    assert "is no folder" in refusal(capsys, "compare", "absent")
    assert "holds no finished run" in refusal(capsys, "compare", ".")
    assert "is no report" in refusal(capsys, "compare", released_run("damaged", layers=3))
    Path("comparison.html").write_text("mine")
    assert "Give --out another file" in refusal(capsys, "compare", released_run("whole"))
    assert Path("comparison.html").read_text() == "mine"
