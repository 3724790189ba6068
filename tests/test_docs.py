"""The manual's examples. test_encoders.py runs those of the plugins."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import torch
import yaml
from lightning_modules import Theirs, loader
from networks import Residual, conv, images
from torch import nn

import tabconv_pl
from tabconv_pl import TabConvConfig
from tabconv_pl.cli import main
from tabconv_pl.kinds import Int8, Table
from tabconv_pl.models.zoo import build_network
from tabconv_pl.network.record import record_of
from tabconv_pl.pipeline.conversion import check_convertible
from tabconv_pl.plan.planners import plan_from_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


NOT_RUN = r"<!-- not run by the tests: .+ -->\n"
RUN_ELSEWHERE = {"plugins.md": "tests/encoders/test_encoders.py", "shipping.md": "tests/runtime/test_session.py"}


def blocks(language, page):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def after_running(page, **given):
    exec("\n".join(blocks("python", page)), given)
    return given


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_example():
    assert after_running("README.md", model=Residual(), images=images())["engine"].in_pytorch == {}


@pytest.mark.parametrize("page", ["docs/first-conversion.md", "docs/signals.md"])
def test_a_tutorial_prints_what_it_shows(page, capsys):
    """Training rounds differently on each processor, so the numbers need only be near."""
    after_running(page)
    number = r"(?<![=\d])(\d+\.\d+(?:e-\d+)?)"
    printed, shown = (
        re.split(number, re.sub(r"=\d+", "=", x)) for x in (capsys.readouterr().out, "".join(blocks("text", page)))
    )
    assert printed[::2] == shown[::2]
    assert [*map(float, printed[1::2])] == pytest.approx([*map(float, shown[1::2])], rel=0.3, abs=0.02)


def test_the_example_in_small_numbers():
    names = after_running("docs/method.md")
    assert (names["table"].tolist(), names["codes"].tolist(), names["output"]) == ([[0, 1, 7], [0, 5, -2]], [2, 2], 5)
    assert float((names["x"] * names["weights"]).sum()) == pytest.approx(5.8)


def test_the_reference_is_up_to_date_and_has_every_public_name():
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    assert page == runpy.run_path(ROOT / "docs/reference.py")["page"](), "Run python docs/reference.py"
    assert [name for name in tabconv_pl.__all__ if f"### {name}\n" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_is_run_by_a_test_or_says_why_not(page):
    unmarked = set(re.findall(r"^```(\w+)", re.sub(NOT_RUN + "```", "", page.read_text("utf-8")), re.M))
    tests = (ROOT / RUN_ELSEWHERE.get(page.name, __file__)).read_text("utf-8")
    assert "sh" not in unmarked
    assert "python" not in unmarked or f'{page.name}"' in tests


def test_the_python_examples():
    names = after_running("docs/python.md", module=Theirs(), train_loader=loader(), val_loader=loader(32, seed=1))
    assert names["logits"].shape == (512, 10)
    assert names["report"].r_f < 0.5
    assert Path("net.onnx").exists()
    assert Path("tables/report.html").exists()


@pytest.mark.filterwarnings("ignore:The table model may be much worse")
def test_the_training_examples():
    names = after_running("docs/training.md", model=Residual(), images=images(), train_loader=loader())
    assert torch.equal(names["tables"](images(4)), names["net"].eval()(images(4)))
    assert names["layer"].prototypes.shape == (2, 16, 4)
    shown = yaml.safe_load(blocks("yaml", "docs/training.md")[0])["retrain"]
    first, second = (
        yaml.safe_load((ROOT / f"configs/trained_tables{end}.yaml").read_text())["retrain"] for end in ("", "_by_layer")
    )
    assert shown["optimizer"]["init_args"].items() <= first["optimizer"]["init_args"].items()
    assert (shown["epochs"], shown["loss"]) == (first["epochs"], second["loss"])


def test_the_metric_example():
    model, (x, y, z) = nn.Sequential(conv(3, 32), nn.ReLU(), conv(32, 3)), images(300).split(100)
    names = after_running("docs/quality.md", model=model, images=x, validation=[(y, y)], test=[(z, z)])
    assert names["report"].metric.converted > names["report"].metric.original - 0.15
    assert names["report"].search["measure"] == "PeakSignalNoiseRatio"


def test_the_search_examples():
    model = nn.Sequential(nn.Linear(16, 256))
    names = after_running(
        "docs/search.md", model=model, images=torch.rand(999, 16).round(), validation=torch.rand(999, 16).round()
    )
    assert record_of(names["tables"]).search["met"]
    config = TabConvConfig(**yaml.safe_load(blocks("yaml", "docs/search.md")[0])["tabconv"])
    plan = plan_from_settings(check_convertible(build_network("resnet18", 10), images(2, side=32)), config)
    assert (plan["layer4.1.conv2"].layout.v, plan["conv1"].k, type(plan["fc"])) == (8, 64, Int8)
    assert sum(isinstance(kind, Table) for kind in plan.values()) == 17


COMMANDS = [
    match[1]
    for page in PAGES
    for block in blocks("sh", page)
    for match in re.finditer(r"^(?:tabconv|python train\.py) (?!compare|show)(.*)", block.replace("\\\n", ""), re.M)
]


@pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")
@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_parses(command):
    with pytest.raises(SystemExit, match="0"):
        main([*shlex.split(command, comments=True), "--print_config"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
