"""The command line on the user's LightningModule and LightningDataModule."""

from pathlib import Path

import pytest
import torch
import yaml
from commands import refusal, report_in
from lightning_modules import Blurred, Denoising
from picture_files import fill

from tabconv_pl import load
from tabconv_pl.cli import main, own_classes

QUICK = ["--trainer.logger=false", "--tabconv.v=4", "--tabconv.k=4", "--tabconv.refit=false"]
CONFIG = """
model:
  class_path: lightning_modules.Denoising
  init_args:
    width: 12
    loss: {class_path: torch.nn.L1Loss}
data:
  class_path: lightning_modules.Blurred
  init_args: {count: 128}
"""

pytestmark = [
    pytest.mark.filterwarnings("ignore:LightningCLI's args", "ignore:The table model may be much worse"),
    pytest.mark.usefixtures("_quick_reports"),
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.yaml").write_text(CONFIG)


def test_their_steps_train_convert_retrain_and_score(capsys):
    given = ["--config=own.yaml", "--model.init_args.width", "16", *QUICK]
    main(["fit", *given, "--trainer.max_epochs=12", "--out=plain"])
    assert "test_loss" in capsys.readouterr().out
    checkpoint = torch.load("plain/checkpoints/last.ckpt", weights_only=True)
    assert "square_avg" in checkpoint["optimizer_states"][0]["state"][0]  # RMSprop's

    (data := Blurred(128)).setup("test")
    module, (x, y) = Denoising(16), data.splits[2].tensors
    module.load_state_dict(checkpoint["state_dict"])
    by_hand = [
        float((net(x).detach() - y).abs().mean()) for net in (module.net, load("plain/model.safetensors", module.net))
    ]
    (logged,) = report_in("plain")["logged_metrics"]
    assert [logged["original"], logged["converted"]] == pytest.approx(by_hand, rel=1e-4)

    main(["tabularize", *given, "--weights=plain/checkpoints/last.ckpt", "--retrain.epochs=8", "--out=retrained"])
    assert "Retraining takes the module's own steps" in capsys.readouterr().err
    (retrained,) = report_in("retrained")["logged_metrics"]
    assert retrained["original"] == logged["original"]
    assert retrained["converted"] < 0.95 * logged["converted"]

    main(["tabularize", "--config=retrained/config.yaml", "--out=again"])
    assert report_in("again")["logged_metrics"] == [retrained]


@pytest.mark.parametrize(
    ("option", "loss"),
    [
        ("--retrain.learning_rate=0.01", None),
        ("--retrain.loss=distillation", None),
        ("--retrain.batches=2", "training_step"),
    ],
)
def test_a_module_with_its_own_loaders_and_the_settings_that_keep_our_retraining(option, loss):
    main(
        [
            "fit",
            "--model",
            "lightning_modules.SelfSufficient",
            *QUICK,
            "--trainer.max_epochs=1",
            "--retrain.epochs=1",
            option,
            "--out=run",
        ]
    )
    report = report_in("run")
    assert (report["retrain"]["loss"], report["split"]) == (loss, "validation")
    assert [(x["name"], x["converted"]) for x in report["logged_metrics"]] == [("hits", report["accuracy"])]


def test_the_config_of_a_run_on_the_modules_own_loaders_gives_the_same_run(capsys):
    main(["fit", "--model=lightning_modules.SelfSufficient", *QUICK, "--trainer.max_epochs=1", "--out=run"])
    main(["fit", "--config=run/config.yaml", "--out=again"])
    assert report_in("again")["logged_metrics"] == report_in("run")["logged_metrics"]
    assert "no effect" not in capsys.readouterr().err


def test_their_module_on_our_pictures_and_its_file_in_our_other_subcommands():
    fill(Path("pictures"), dict.fromkeys("abcde", 10))
    given = ["--model=lightning_modules.Theirs", "--part=body", "--data.root=pictures", "--data.size=8", "--out=run"]
    main(["fit", *given, *QUICK, "--trainer.max_epochs=1"])
    assert report_in("run")["logged_metrics"][0]["name"] == "hits"
    main(["predict", *given, "--weights=run/model.safetensors", "--trainer.logger=false"])
    assert len(Path("run/predictions.csv").read_text().splitlines()) == 1 + report_in("run")["test_images"]


def test_an_earlier_releases_run_of_their_module_goes_on_by_our_steps(monkeypatch, capsys):
    fill(Path("pictures"), dict.fromkeys("abcde", 10))
    command = [
        "fit",
        "--model.network=lightning_modules.Theirs",
        "--data.root=pictures",
        "--data.size=8",
        *QUICK,
        "--trainer.max_epochs=1",
        "--out=run",
    ]
    with monkeypatch.context() as as_released:
        as_released.setattr(own_classes, "has_steps", lambda _: False)
        main(command)
    Path("run/report.json").unlink()
    main(command)
    assert "as a classifier by our steps" in capsys.readouterr().err
    assert report_in("run")["logged_metrics"] == []


def test_our_network_on_their_data():
    given = ["--data", "lightning_modules.Labelled", "--model.network=tiny", *QUICK, "--trainer.max_epochs=1"]
    main(["fit", *given])
    assert report_in("runs/tiny_labelled/fit")["accuracy"] > 0
    config = yaml.safe_load(Path("runs/tiny_labelled/fit/config.yaml").read_text())
    assert config["datamodule"] == "lightning_modules.Labelled"


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["fit", "--config=own.yaml", "--part=nett"], "has no part 'nett'. Give --part one of: net."),
        (["fit", "--config=own.yaml", "--data.init_args.size=3"], "unexpected keyword argument 'size'"),
        (["fit", "--config=own.yaml", "--model.init_args.width=wide"], "Cannot create lightning_modules.Denoising"),
        (["fit", "--data=torch.nn.ReLU"], "Name a subclass of LightningDataModule"),
        (["fit", "--data=lightning_modules.Blurred"], "Give --model.num_classes"),
        (["sweep", "--config=own.yaml"], "Only fit and tabularize"),
        (["tabularize", "--config=own.yaml"], "Pass --weights"),
    ],
)
def test_mistakes_are_named_before_any_file_is_made(capsys, args, cause):
    assert cause in refusal(capsys, *args)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("args", "expected"),
    [
        (["--retrain.optimizer.init_args.lr", "1e-3"], ("torch.optim.AdamW", 0.001, 0.02)),
        (["--config=sgd.yaml"], ("torch.optim.SGD", 0.1, None)),
        (
            ['--retrain.optimizer={"class_path": "torch.optim.SGD", "init_args": {"lr": 2}}'],
            ("torch.optim.SGD", 2, None),
        ),
        (
            ["--retrain.optimizer", "torch.optim.SGD", "--retrain.optimizer.init_args.lr=3"],
            ("torch.optim.SGD", 3, None),
        ),
    ],
)
def test_a_later_class_replaces_an_earlier_and_a_later_argument_joins_the_others(capsys, args, expected):
    Path("sgd.yaml").write_text("retrain:\n  optimizer: {class_path: torch.optim.SGD, init_args: {lr: 0.1}}")
    with pytest.raises(SystemExit, match="0"):
        main(["tabularize", "--config=trained_tables.yaml", *args, "--print_config"])
    optimizer = yaml.safe_load(capsys.readouterr().out)["retrain"]["optimizer"]
    assert (optimizer["class_path"], *map(optimizer["init_args"].get, ("lr", "weight_decay"))) == expected
