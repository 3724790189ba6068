"""The command line on networks and pictures that it has never seen."""

import csv
import json
from pathlib import Path

import pytest
import torch
from networks import Residual
from PIL import Image
from test_cli import refusal
from test_pictures import fill
from torchvision import models

import tabconv_pl
from tabconv_pl.cli import main
from tabconv_pl.data.folders import named_pictures
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.models.zoo import architecture_of

QUIET = ["--trainer.logger=false", "--tabconv.k=4", "--tabconv.refit=false"]

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def predictions(folder):
    return list(csv.DictReader(Path(folder, "predictions.csv").read_text().splitlines()))


@pytest.mark.slow
def test_a_torchvision_name_with_local_weights_and_a_flat_folder(capsys):
    torch.save({f"module.{k}": v for k, v in models.squeezenet1_1(num_classes=7).state_dict().items()}, "weights.pt")
    fill(Path("pictures"), {"": 12})
    options = ["--weights=weights.pt", "--model.network=SqueezeNet1_1", "--data.root=pictures", "--data.size=48"]
    main(["tabularize", *options, *QUIET])
    folder = Path("runs/squeezenet1_1_pictures/tabularize")
    report = json.loads((folder / "report.json").read_text())
    assert (report["accuracy"], report["test_images"]) == (None, 1)
    assert "Agrees on" in capsys.readouterr().out
    assert "test needs labels" in refusal(capsys, "test", *options)

    # The file knows its network and its preprocessing.
    main(["predict", f"--weights={folder}/model.safetensors", "--out=out", "--images", "pictures/3.PNG", "pictures"])
    files = named_pictures(["pictures/3.PNG", "pictures"])
    x, _ = BatchedImages(files, architecture_of("squeezenet1_1").preprocessing.changed(size=48)).__getitems__(
        [*range(13)]
    )
    scores = tabconv_pl.load(folder / "model.safetensors")(x).softmax(1).amax(1)
    assert [row["image"] for row in predictions("out")] == [*map(str, files.paths)]
    assert [float(row["score"]) for row in predictions("out")] == pytest.approx(scores.tolist(), abs=0.002)
    assert not Path("data").exists()


def test_a_users_class_learns_from_class_folders_and_predicts_their_names(capsys):
    colours = {
        "=red": (200, 0, 0),
        "blue": (0, 0, 200),
        "green": (0, 200, 0),
        "grey": (99, 99, 99),
        "white": (250,) * 3,
    }
    for name, colour in colours.items():
        Path("colours", name).mkdir(parents=True)
        for index in range(20):
            Image.new("RGB", (10 + index, 12), tuple(value + index for value in colour)).save(
                f"colours/{name}/{index}.jpg"
            )
    Path("mine.yaml").write_text(
        "model: {class_path: networks.Residual}\ndata: {root: colours, size: 8, batch_size: 16}"
    )
    main(["fit", "--config=mine.yaml", "--trainer.max_epochs=12", "--trainer.logger=false", "--out=out"])
    assert json.loads(Path("out/report.json").read_text())["accuracy"] == 1
    assert "Epoch 12 of 12" in capsys.readouterr().err
    with pytest.raises(tabconv_pl.TabConvError, match="does not name its architecture"):
        tabconv_pl.load("out/model.safetensors")
    assert tabconv_pl.load("out/model.safetensors", Residual())
    images = ["--images", "colours/blue/0.jpg", "colours/=red/0.jpg"]
    main(["predict", "--config=mine.yaml", "--weights=out/model.safetensors", "--out=out", *images])
    assert [row["class"] for row in predictions("out")] == ["blue", "'=red"]


def test_published_weights_and_their_class_names(monkeypatch, capsys):
    network = models.squeezenet1_1()
    torch.nn.init.constant_(network.classifier[1].bias[1:2], 100)
    weights = models.SqueezeNet1_1_Weights.DEFAULT
    monkeypatch.setattr(type(weights), "get_state_dict", lambda *args, **kwargs: network.state_dict())
    fill(Path("pictures"), {"goldfish": 10, "tiger_shark": 10})
    options = ["--model.network=torchvision/squeezenet1_1", "--data.root=pictures", "--trainer.logger=false"]
    main(["predict", *options, "--out=out"])
    assert {row["class"] for row in predictions("out")} == {"goldfish"}
    main(["test", *options])
    assert "0.5" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["--model.network=mobilnet_v2"], "Did you mean 'mobilenet_v2'"),
        (["--model.network=nowhere.Net"], "No module named 'nowhere'"),
        (["--model.network=networks.images", "--data.root=pictures"], "gives a Tensor"),
        (["--model.network=squeezenet1_1", "--data.root=typo"], "typo does not exist"),
        (["--model.network=networks.Residual", "--data.root=pictures", "--weights=w.pt"], "does not run on a batch"),
    ],
)
def test_mistakes(args, cause, capsys):
    fill(Path("pictures"), {"": 4})
    torch.save(Residual().state_dict(), "w.pt")
    assert cause in refusal(capsys, "tabularize", *args)
    assert not Path("runs").exists()
