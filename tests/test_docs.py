"""The manual's examples. test_encoders.py runs those of the plugins."""

import re
import shlex
from pathlib import Path

import pytest
import torch
import yaml
from lightning_modules import Theirs, loader
from networks import Residual, conv, images
from torch import nn

from tabconv_pl import TabConvConfig
from tabconv_pl.cli import main
from tabconv_pl.kinds import Int8, Table
from tabconv_pl.models.zoo import build_network
from tabconv_pl.network.record import record_of
from tabconv_pl.pipeline.conversion import check_convertible
from tabconv_pl.plan.planners import plan_from_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language, page):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def after_running(page, **given):
    exec("\n".join(blocks("python", page)), given)
    return given


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_example():
    assert after_running("README.md", model=Residual(), images=images())["fast"].in_pytorch == {}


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
    shown, recipe = (
        yaml.safe_load(blocks("yaml", "docs/training.md")[0]),
        yaml.safe_load((ROOT / "configs/trained_tables.yaml").read_text()),
    )
    assert shown["retrain"]["optimizer"]["init_args"].items() <= recipe["retrain"]["optimizer"]["init_args"].items()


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
    for match in re.finditer(r"^(?:tabconv|python train\.py) (?!compare)(.*)", block.replace("\\\n", ""), re.M)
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
