import json

import pytest
import torch
import yaml
from networks import Residual, images
from paths import ROOT

from tabconv_pl import TabConvError, evaluate, tabularize
from tabconv_pl.cli import main, sweep
from tabconv_pl.cli.sweep import Grid, Sweep
from tabconv_pl.models.zoo import build_network
from tabconv_pl.pipeline import conversion
from tabconv_pl.report.paper_costs import CostModel, LayerShape
from tabconv_pl.report.sweeps import smallest_m

BASE = {"preset": "tables", "calibration_images": 100}

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


def test_grids():
    assert len(Grid(k=[4, 16], m=[0, 0.5, 1]).configs(BASE)) == 6
    around = Grid(s=[4, 8], k=[1024, 8192], m=[0, 0.4], one_at_a_time=True).configs({"preset": "paper"})
    assert {(c.s, c.k, c.m) for c in around.values()} == {(8, 8192, 0.4), (8, 8192, 0), (8, 1024, 0.4), (4, 8192, 0.4)}
    assert [c.layout for c in Grid(preset=["tables", "paper"]).configs(BASE).values()] == ["pixel", "im2col"]
    with pytest.raises(TabConvError, match="nothing to sweep"):
        Grid().configs(BASE)


def test_points_share_a_conversion_resume_and_equal_single_runs(tmp_path, monkeypatch):
    model, data, test = Residual(), images(164), images(32, seed=1)
    configs, conversions = Grid(k=[4, 16], m=[0.7, 0, 0.3]).configs(BASE), []
    make = sweep.make_plan
    monkeypatch.setattr(sweep, "make_plan", lambda *args: conversions.append(args[1].k) or make(*args))
    interrupted = Sweep(configs, tmp_path, {"weights": "a"}).run(model, data, test)
    assert [next(interrupted)[1].config["m"] for _ in range(4)] == [0.7, 0, 0.3, 0.7]
    again = Sweep(configs, tmp_path, {"weights": "a"})
    assert len(list(again.run(model, data, test))) == 2
    assert conversions == [4, 16, 16]
    for name, result in again.results().items():
        alone = evaluate(model, tabularize(model, data, configs[name]), test).to_dict()
        assert result["layers"] == alone["layers"]
    with pytest.raises(TabConvError, match="another weights"):
        list(Sweep(configs, tmp_path, {"weights": "b"}).run(model, data, test))


def test_points_share_their_steps_of_masking_and_equal_single_runs(tmp_path, monkeypatch):
    layers = [part for _ in range(9) for part in (torch.nn.Conv2d(8, 8, 3, padding=1), torch.nn.ReLU())]
    model, data, test = torch.nn.Sequential(*layers), torch.randn(164, 8, 6, 6), torch.randn(32, 8, 6, 6)
    configs = Grid(m=[0.2, 0.6, 0.7, 0.8]).configs(BASE | {"k": 4, "mask_unit": "operations"})
    steps, masked = [], conversion.masked
    monkeypatch.setattr(conversion, "masked", lambda *args: steps.append(args[-1].m) or masked(*args))
    reports = dict(Sweep(configs, tmp_path, {}).run(model, data, test))
    assert steps == [0.15, 0.2, 0.4, 0.6, 0.7, 0.15, 0.2, 0.4, 0.6, 0.8]  # 0.7 is no step on the way to 0.8
    for name, report in reports.items():
        assert report.layers == evaluate(model, tabularize(model, data, configs[name]), test).layers


def test_the_smallest_m_for_the_papers_own_accuracies():
    accuracies = {0.8: 0.822, 0.6: 0.840, 0.4: 0.696, 0.2: 0.590, 0: 0.248}
    results = [{"config": {"m": m}, "r_a": round(accuracy / 0.844, 2)} for m, accuracy in accuracies.items()]
    assert [smallest_m(results, bound)["config"]["m"] for bound in (0.9, 0.8, 0.7)] == [0.6, 0.4, 0.2]
    assert smallest_m(results, 1.1) is None


def test_sweep_from_nothing_and_again(tmp_path, capsys):
    command = ["sweep", "--config=demo", "--trainer.max_epochs=2", "--trainer.logger=false", f"--out={tmp_path}"]
    main([*command, "--grid.m=[0]"])
    main([*command, "--grid.m=[0, 1]"])
    captured = capsys.readouterr()
    assert "1 of 2 points" in captured.err
    assert "R_A ≥ 0.9" in captured.out
    result = json.loads((tmp_path / "points" / "tables_sparse_chosen_m1.json").read_text())
    assert (result["r_a"], result["r_f"], result["config"]["seed"]) == (1, 1, 0)
    assert result["processor"]


@pytest.mark.parametrize("axis", ["m", "s", "k", "encoder", "preset"])
def test_a_wandb_agents_command_parses(axis, capsys):
    path = ROOT / "configs" / "sweeps" / f"{axis}.yaml"
    definition = yaml.safe_load(path.read_text())
    last = {key: spec.get("values", [spec.get("value")])[-1] for key, spec in definition["parameters"].items()}
    assert definition["command"][-1] == "${args}"
    with pytest.raises(SystemExit, match="0"):
        main([*definition["command"][2:-1], *(f"--{key}={value}" for key, value in last.items()), "--print_config"])
    assert yaml.safe_load(capsys.readouterr().out)["tabconv"][path.stem] == last[f"tabconv.{path.stem}"]


def test_the_published_cost_table():
    published = {"im2col": (5.105, 0.036), "kn2row": (5.105, 0.036), "Toeplitz": (5.105, 0.036), "FFT": (0.272, 0.032)}
    costs = CostModel(s=8, k=8192, alpha=0.5).of_layer(LayerShape(floor=False))
    for method, figures in published.items():
        assert (costs[method][0] / 1e6, costs[method][1] / 2**20) == pytest.approx(figures, abs=0.001)
    assert costs["TabConv"][0] / 1e6 == pytest.approx(0.081, abs=0.001)
    assert costs["TabConv"][1] / 2**20 == pytest.approx(16.02, abs=0.01)


@pytest.mark.parametrize(("network", "mflops", "r_f"), [("resnet18", 37.67, 0.006), ("nin", 223.9, 0.011)])
def test_the_published_r_f_of_whole_networks(network, mflops, r_f):
    costs = CostModel(8, 8192, 0.5).of_network(build_network(network, 10), torch.zeros(2, 3, 32, 32))
    assert costs["TabConv"][0] / 1e6 / mflops == pytest.approx(r_f, abs=0.001)


@pytest.mark.parametrize(
    ("args", "expected"),
    [
        (["--layer.floor=false"], "0.081"),
        (["--layer.size=32"], "0.076"),
        (["--config=resnet18_c10", "--k=1024"], "150.3"),
    ],
)
def test_the_cost_subcommand(args, expected, capsys):
    main(["cost", *args])
    assert expected in next(line for line in capsys.readouterr().out.splitlines() if "TabConv" in line)
