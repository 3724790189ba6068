"""The command line as users run it, on the digits."""

import csv
import os
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import onnxruntime
import pytest
import torch
import yaml
from commands import refusal, report_in
from lightning.pytorch import Callback
from paths import ROOT

import tabconv_pl
from tabconv_pl.cli import main, run_folder
from tabconv_pl.cli.app import TabConvCLI
from tabconv_pl.cli.overview import SUBCOMMANDS
from tabconv_pl.cli.predictions import write_predictions
from tabconv_pl.data.module import ImageData
from tabconv_pl.models.zoo import build_network
from tabconv_pl.runtime import Session

DEMO = ["--config", "demo", "--trainer.logger", "false"]

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The demo in a process of its own, with the default logger, no key and nobody to answer a prompt."""
    home = tmp_path_factory.mktemp("home")
    environment = {key: value for key, value in os.environ.items() if not key.startswith("WANDB_")}
    environment["WANDB_ERROR_REPORTING"] = "false"
    command = [sys.executable, ROOT / "train.py", "fit", "--config", "demo.yaml"]
    result = subprocess.run(
        command,
        cwd=home,
        env=environment | {"HOME": str(home), "NETRC": str(home / "none")},
        text=True,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    return home / "runs" / "tiny_digits" / "fit", result.stdout


def test_fit_trains_converts_and_reports(fitted):
    folder, output = fitted
    report = report_in(folder)
    assert report["baseline_accuracy"] > 0.95
    assert report["r_a"] > 0.97
    assert (report["test_images"], report["backend"]) == (360, tabconv_pl.backend())
    assert [layer["exact"] for layer in report["layers"]] == [True, False, False, False, True]
    assert all(
        word in output for word in ("S_C", "Exact (first layer)", "R_F", "Conversion", f"{report['accuracy']:.4f}")
    )
    assert (folder / "report.html").exists()
    assert b"R_A" in next(folder.glob("wandb/offline-run-*/*.wandb")).read_bytes()


def test_the_saved_model_gives_the_reported_accuracy_in_another_process(fitted):
    x, y = next(iter(ImageData("digits", batch_size=360).test_dataloader()))
    hits = tabconv_pl.load(fitted[0] / "model.safetensors")(x).argmax(1) == y
    assert int(hits.sum()) / 360 == report_in(fitted[0])["accuracy"]


def test_tabularize_from_the_resolved_config_gives_the_same_file(fitted):
    folder, _ = fitted
    weights = folder / "checkpoints" / "last.ckpt"
    main(
        [
            "tabularize",
            f"--config={folder}/config.yaml",
            f"--weights={weights}",
            "--out=again",
            "--trainer.logger=false",
        ]
    )
    assert Path("again/model.safetensors").read_bytes() == (folder / "model.safetensors").read_bytes()


@pytest.mark.parametrize(
    ("file", "figure", "kind"),
    [("model.safetensors", "accuracy", "table model on the"), ("checkpoints/last.ckpt", "baseline_accuracy", "dense")],
)
def test_validate_test_and_predict_take_both_kinds_of_model(fitted, capsys, file, figure, kind):
    expected, options = report_in(fitted[0])[figure], [*DEMO, "--weights", str(fitted[0] / file), "--out", "out"]
    for subcommand in ("validate", "test", "predict"):
        main([subcommand, *options])
    captured = capsys.readouterr()
    assert "val/accuracy" in captured.out
    assert str(torch.tensor(expected).item()) in captured.out
    assert captured.err.count(kind) == 3
    predicted = [int(row["class"]) for row in csv.DictReader(Path("out/predictions.csv").read_text().splitlines())]
    labels = next(iter(ImageData("digits", batch_size=360).test_dataloader()))[1]
    assert int((torch.tensor(predicted) == labels).sum()) / 360 == expected


class Interrupt(Callback):
    """Ctrl-C in the second epoch, once."""

    epochs = []  # noqa: RUF012

    def on_train_epoch_start(self, trainer, pl_module):
        self.epochs.append(trainer.current_epoch)
        if self.epochs == [0, 1]:
            raise KeyboardInterrupt


def test_an_interrupted_run_continues_and_a_finished_one_is_kept(capsys):
    command = ["fit", *DEMO, "--trainer.max_epochs=2", f"--trainer.callbacks={__name__}.Interrupt", "--out=out"]
    command += ["--tabconv.m=0", "--retrain.epochs=0", "--tabconv.calibration_images=64"]
    with pytest.raises(SystemExit):
        main(command)
    assert "unfinished run with other settings" in refusal(capsys, *command, "--model.learning_rate=1")
    main(command)
    assert Interrupt.epochs == [0, 1, 1]
    Path("out/report.json").unlink()  # as if killed while converting
    main(command)
    assert Interrupt.epochs == [0, 1, 1]
    assert "already holds report.json" in refusal(capsys, *command)
    main([*command, "--overwrite"])
    assert Interrupt.epochs == [0, 1, 1, 0, 1]


def test_a_users_own_config_in_the_out_folder_is_kept(fitted, capsys):
    Path("config.yaml").write_text("extends: demo.yaml")
    assert "already holds config.yaml" in refusal(capsys, "fit", "--config", "config.yaml", "--out", ".")
    assert Path("config.yaml").read_text() == "extends: demo.yaml"


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["tabularize"], "Pass --weights"),
        (["test"], "Pass --weights"),
        (["tabularize", "--weights", "nowhere.pt"], "nowhere.pt does not exist"),
        (["fit", "--ckpt_path", "nowhere.ckpt"], "nowhere.ckpt does not exist"),
        (["tabularize", "--weights", "other.pt"], "another architecture: 14.weight has shape [7, 64], not [10, 64]"),
        (["tabularize", "--weights", "nan.pt"], "holds NaN"),
        (["fit", "--config", "resnet18_c1.yaml"], "Did you mean 'resnet18_c10.yaml'"),
        (["fit", "--config", "typo.yaml"], "line 2: Unknown key 'tabconv.layuot'. Did you mean 'tabconv.layout'"),
        (["fit", "--config", "value.yaml"], "value.yaml, line 3"),
        (["fit", "--config", "twice.yaml"], "twice.yaml, line 3: 'data' is set twice"),
        (["fit", "--config", "binary.yaml"], "binary.yaml, line 2: this is not text"),
        (["fit", "--tabconv.layers", "{blocks*: exact}"], "matches no convolution"),
        (["fit", "--search.min_accuracy_ratio", "98"], "min_accuracy_ratio=98"),
        (["fit", "--data.size", "5000"], "size=5000"),
        (["predict", "--trainer.devices=2"], "one process"),
        (["dashboard"], "--entity"),
        (["fit", "--config", "broken.yaml"], "broken.yaml, line 2"),
        (["fit", "--config", "empty.yaml"], "empty.yaml holds no settings"),
        (["fit", "--data.rot", "x"], "Did you mean 'data.root'"),
        (["fit", "--model.network", "resnet19"], "Unknown network"),
        (["fit", "--data.name", "cifar"], "Unknown data set"),
        (["fit", "--data.batch_size", "0"], "batch_size is 0"),
        (["fit", "--tabconv.k", "0"], "K=0 is impossible"),
        (["fit", "--tabconv.k", "many"], "tabconv.k"),
        (["fit", "--tabconv.v", "65"], "V=65 is impossible"),
        (["fit", "--out", "nan.pt/out"], "Cannot create"),
        (["fit", "--search.minimise", "latency"], "search.minimise has no effect without a budget"),
        (["fit", "--trainer.max_epochs", "x"], "trainer.max_epochs takes a whole number, not 'x'."),
        (["fit", "--trainer.strategy", "dpp"], "invalid strategy name"),
        (["fit", "--model", "nin"], "Did you mean --model.network nin?"),
        (["fit", "--tabconv", "fast"], "Did you mean --tabconv.preset fast?"),
        (["fit", "--epochs", "3"], "Did you mean 'trainer.max_epochs'"),
        (["fit", "--trainer.max_epochs=-1"], "needs an end"),
        (["fit", "--model.label_smoothing=2"], "from 0 to 1"),
        (["fit", "--model.num_classes=3"], "10 classes, and the network only 3 outputs"),
        (["fit", "--seed_everything=-1"], "Lightning refuses these settings: -1 is not in bounds"),
        (["fit", "--data.mean=[123, 116, 103]"], "set data.input_range to 255, or divide both by 255"),
        (["fit", "--weights_key=ema"], "no effect without --weights"),
        (["fit", "--ckpt_path=nan.pt"], "To start from it, use --weights"),
        (["test", "--ckpt_path=best"], "checkpoints/last.ckpt"),
        (["cost", "--layer.kernel=0"], "kernel=0"),
        (["fit", "--tabconv.layers", "{a: {k:32}}"], "Write `k: 32`"),
        (["fit", "--data.size=4096", "--data.batch_size=1024"], "4096×4096 need at least 648.3 GB"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_files(capsys, args, cause):
    torch.save(build_network("tiny", 7).state_dict(), "other.pt")
    torch.save({k: v * torch.nan for k, v in build_network("tiny", 10).state_dict().items()}, "nan.pt")
    Path("typo.yaml").write_text("tabconv:\n  layuot: pixel\n")
    Path("empty.yaml").touch()
    Path("value.yaml").write_text("data:\n  name: digits\n  batch_size: many\n")
    Path("twice.yaml").write_text("data:\n  name: digits\ndata:\n  batch_size: 3\n")
    Path("binary.yaml").write_bytes(b"model:\n  network: \x01\xff\n")
    Path("broken.yaml").write_text("data:\n\tname: mnist\n")
    assert cause in refusal(capsys, args[0], "--config", "demo", *args[1:])
    assert not Path("runs").exists()


def resolved(capsys, config, subcommand="fit"):
    with pytest.raises(SystemExit):
        main([subcommand, "--config", config, "--print_config"])
    return yaml.safe_load(capsys.readouterr().out)


@pytest.mark.parametrize("network", ["resnet18", "resnet34", "nin"])
@pytest.mark.parametrize(("short", "data"), [("c10", "cifar10"), ("c100", "cifar100"), ("mnist", "mnist")])
def test_each_cell_has_a_config(capsys, network, short, data):
    config = resolved(capsys, f"{network}_{short}.yaml")
    assert (config["model"]["network"], config["data"]["name"], config["trainer"]["devices"]) == (network, data, 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_configs_as_editors_save_them(capsys, encoding):
    Path("mine.yaml").write_bytes("# café\r\nextends: demo\r\nmodel:\r\n  learning_rate: 1e-3\r\n".encode(encoding))
    model = resolved(capsys, "mine.yaml")["model"]
    assert (model["network"], model["learning_rate"]) == ("tiny", 0.001)


def test_keys_and_names_in_any_letter_case(capsys):
    Path("mine.yaml").write_text("Extends: Demo\nTabConv:\n  K: 64\n  layers:\n    Head.0: exact\n")
    settings = resolved(capsys, "mine.yaml")["tabconv"]
    assert (settings["k"], settings["layers"]) == (64, {"Head.0": "exact"})


def test_a_search_leaves_a_config_that_rebuilds_its_model(fitted):
    command = ["tabularize", *DEMO, f"--weights={fitted[0]}/checkpoints/last.ckpt"]
    main([*command, "--search.min_accuracy_ratio=0.9", "--out=found"])
    main([*command, "--config=found/layers.yaml", "--out=again"])
    found, again = report_in("found"), report_in("again")
    assert found["search"]["met"]
    assert found["r_a"] > 0.9
    assert found["r_f"] < report_in(fitted[0])["r_f"]
    assert (again["search"], again["layers"]) == (None, found["layers"])


def test_export_needs_no_config(fitted):
    main(["export", f"--weights={fitted[0]}/model.safetensors", "--out=out"])
    x, y = next(iter(ImageData("digits", batch_size=360).test_dataloader()))
    (logits,) = onnxruntime.InferenceSession("out/model.onnx").run(None, {"input": x.contiguous().numpy()})
    assert (logits.argmax(1) == y.numpy()).mean() == pytest.approx(report_in(fitted[0])["accuracy"], abs=0.003)


def test_an_exported_tabconv_file_takes_the_pictures_as_they_are(fitted):
    main(["export", f"--weights={fitted[0]}/model.safetensors", "--out=out", "--format=tabconv"])
    session, data = Session("out/model.tabconv"), ImageData("digits", batch_size=360)
    x, y = next(iter(data.test_dataloader()))
    mean, std = (torch.tensor(session.preprocessing[key]).view(-1, 1, 1) for key in ("mean", "std"))
    pictures = ((x * std + mean) * 255).round().byte().permute(0, 2, 3, 1).numpy()
    assert session.classes == data.classes
    assert (session(pictures).argmax(1) == y.numpy()).mean() == pytest.approx(report_in(fitted[0])["accuracy"])


def test_piped_output_is_plain_lines_of_80_columns(fitted):
    assert max(map(len, fitted[1].splitlines())) <= 80
    assert "\x1b" not in fitted[1]


def test_class_names_stay_text_in_the_csv():
    write_predictions(Path("out.csv"), ["a", "b"], torch.eye(2), ["=1+1", 'a,"b"'])
    assert [row["class"] for row in csv.DictReader(Path("out.csv").read_text().splitlines())] == ["'=1+1", 'a,"b"']


def test_a_released_config_runs_with_the_settings_that_it_names():
    main(["fit", "--config", str(ROOT / "tests/fixtures/config_v1.yaml")])
    tables = [layer for layer in report_in("old")["layers"] if not layer["exact"]]
    assert {(x["v"], x["k"], x["entries"], x["coder"]) for x in tables} == {(2, 16, "int8", "NearestPrototype")}
    assert report_in("old")["config"]["refit"] is True


def test_a_section_applies_to_its_subcommand_alone(capsys):
    Path("mine.yaml").write_text("Fit:\n  TabConv: {K: 64}\ntabconv: {k: 8, v: 4}\ntest:\nsweep: {grid: {k: [2]}}\n")
    settings = resolved(capsys, "mine.yaml")["tabconv"]
    assert (settings["k"], settings["v"]) == (64, 4)
    assert resolved(capsys, "mine.yaml", "test")["tabconv"]["k"] == 8
    Path("mine.yaml").write_text("fit:\n  tabconv:\n    layuot: pixel\n")
    assert "line 3: Unknown key 'tabconv.layuot'" in refusal(capsys, "fit", "--config=mine.yaml")


TYPED = {
    "tabconv:\n  k:32": "line 3: `k:32` lacks a space after its colon",
    "tabconv:\n  v: 2\n  k:32\n  m: 0": "line 4: `k:32` lacks a space after its colon",
    "tabconv: {k:32}": "line 2: `k:32` lacks a space after its colon",
    "tabconv: fast": "such as `preset: fast`",
    "tabconv:\n  m: 40%": "line 3: tabconv.m takes a number, not '40%'.",
    "data:\n  root:": "line 3: data.root has no value",
    "data:\n  mean: 0.5": "line 3: data.mean takes a list of numbers",
    "search:\n  trails: 3": "line 3: Unknown key 'search.trails'. Did you mean 'search.trials'",
    "search:\n  min_accuracy_ratio: high": "line 3: search.min_accuracy_ratio takes a number",
    "search:\n  trials: 3": "line 3: search.trials has no effect without a budget",
    "model:\n  network:\n    init_args: {a: 1}": "init_args without a class_path",
    "trainer:\n  callbacks:\n  - init_args: {a: 1}": "init_args without a class_path",
    "trainer:\n  callbacks:\n  - class_path: EarlyStoping": "line 3: In trainer.callbacks, EarlyStoping cannot be made",
    "data:\n  class_path: my.Data": "Cannot create the data module my.Data",
    "optimizer:\n  class_path: SGD": "has its own optimizer",
    "tabconv:\n  layers:\n    *.conv: exact": "Put a pattern that begins with * in quotes",
    'out: "C:\\Users"': "in single quotes",
    "trainer:\n  logger:\n    class_path: CSVLogger": "arguments are required: save_dir",
}


@pytest.mark.parametrize("text", TYPED)
def test_a_mistake_in_a_config_is_told_in_plain_words(text, capsys):
    Path("mine.yaml").write_text(f"extends: demo\n{text}\n")
    message = refusal(capsys, "tabularize", "--config=mine.yaml")
    assert TYPED[text] in message
    assert message.count("\n") == 1


def test_empty_groups_and_colons_inside_values_are_no_mistakes(capsys):
    Path("mine.yaml").write_text("extends: demo\ntabconv:\n#  k: 4\ndata:\ntrainer:\nout: runs/k:32\nweights: c:w.pt\n")
    config = resolved(capsys, "mine.yaml")
    assert (config["data"]["name"], config["out"], config["weights"]) == ("digits", "runs/k:32", "c:w.pt")


def test_numbers_are_read_as_they_are_written(capsys):
    Path("mine.yaml").write_text("tabconv:\n  k: 016\n  v: 08\n  layers: {3.10: exact}\n")
    settings = resolved(capsys, "mine.yaml")["tabconv"]
    assert (settings["k"], settings["v"], settings["layers"]) == (16, 8, {"3.10": "exact"})


def test_a_folder_that_cannot_be_written_in_is_refused_before_any_work(capsys, monkeypatch):
    def denied(**_):  # as root, permissions alone would not do
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(run_folder, "tempfile", SimpleNamespace(TemporaryFile=denied))
    assert "Cannot write in out (Permission denied)" in refusal(capsys, "fit", *DEMO, "--out=out")


@pytest.mark.parametrize(("flag", "answer"), [("--help", "tabularize  Convert"), ("--version", version("tabconv-pl"))])
def test_help_and_version_load_no_heavy_library(flag, answer):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", ROOT / "train.py", flag], capture_output=True, text=True
    )
    assert (result.returncode, answer in result.stdout) == (0, True)
    assert not re.search(r"\| +(torch|lightning|numpy)$", result.stderr, re.M)


def test_the_help_lists_every_subcommand(capsys):
    assert set(SUBCOMMANDS) == {*TabConvCLI.subcommands(), "compare", "show"}
    assert "Did you mean 'tabularize'" in refusal(capsys, "tabularise")
    assert "subcommand is missing" in refusal(capsys, "--config=demo")
    for args, answer in ((["help"], "subcommands:"), (["fit", "--version"], version("tabconv-pl"))):
        with pytest.raises(SystemExit, match="0"):
            main(args)
        assert answer in capsys.readouterr().out
