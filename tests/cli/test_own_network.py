"""The command line on networks and pictures that it has never seen."""

import csv
import json
from pathlib import Path

import pytest
import torch
from commands import refusal
from networks import Residual, conv
from picture_files import fill, picture
from PIL import Image
from torch import nn
from torchvision import models

import tabconv_pl
from tabconv_pl.cli import main
from tabconv_pl.data.folders import named_pictures
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.models.zoo import architecture_of

QUIET = ["--trainer.logger=false", "--tabconv.k=4", "--tabconv.refit=false"]

pytestmark = [pytest.mark.filterwarnings("ignore:LightningCLI's args"), pytest.mark.usefixtures("_quick_reports")]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def predictions(folder):
    return list(csv.DictReader(Path(folder, "predictions.csv").read_text().splitlines()))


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


class Colours(nn.Module):
    """Its classes are red, green and blue. It notes the shape of its last batch."""

    def __init__(self):
        super().__init__()
        self.head = nn.Linear(3, 3)
        self.head.load_state_dict({"weight": torch.eye(3), "bias": torch.zeros(3)})

    def forward(self, x):
        Colours.seen = x
        return self.head(x.mean((2, 3)))


def colours(root):
    """30 pictures, of which 6 are in the wrong folder."""
    torch.save(Colours().state_dict(), "w.pt")
    for folder, name in enumerate(("0", "1", "2")):
        Path(root, name).mkdir(parents=True)
        for index in range(10):
            Image.new("RGB", (9 + index, 9), ("red", "lime", "blue")[folder - (index < 2)]).save(
                f"{root}/{name}/{index}.png"
            )
    return [f"--model.network={__name__}.Colours", "--trainer.logger=false"]


@pytest.mark.parametrize("root", ["held_out", "held_out/test"])
def test_test_scores_all_of_a_folder_of_held_out_pictures(root, capsys):
    main(["test", *colours(root), "--weights=w.pt", "--data.root=held_out", "--data.size=8"])
    output = capsys.readouterr()
    assert "30 test" in output.err
    assert "0.800" in output.out


def test_test_leaves_out_the_pictures_that_the_run_has_seen_and_a_forgotten_class_is_named(capsys):
    network, data = colours("pictures"), ["--data.root=pictures", "--data.size=8"]
    main(["tabularize", *network, *data, "--weights=w.pt", "--out=out"])
    for more, count in (([], 3), (["--data.hold_out=false"], 30)):
        capsys.readouterr()
        main(["test", *network, *data, "--weights=out/model.safetensors", *more])
        assert f" {count} test" in capsys.readouterr().err
    assert f"again: {network[0].replace('=', ' ')}" in refusal(capsys, "test", *data, "--weights=out/model.safetensors")
    assert "the default network. Name its own with --model.network" in refusal(capsys, "test", *data, "--weights=w.pt")


def test_predict_prepares_pictures_as_imagenet_does_and_can_be_repeated(capsys):
    command = ["predict", *colours("pictures"), "--weights=w.pt", "--out=out", "--images"]
    picture(size=(300, 280)).save("a.png")
    main([*command, "a.png"])
    torch.testing.assert_close(Colours.seen[0], models.ResNet18_Weights.DEFAULT.transforms()(Image.open("a.png")))
    main([*command, "pictures/1/5.png"])
    assert [row["class"] for row in predictions("out")] == ["1"]
    Path("out/predictions.csv").write_text("my,own\n")
    assert "already holds predictions.csv" in refusal(capsys, *command, "a.png")


class Denoiser(nn.Sequential):
    def __init__(self):
        super().__init__(conv(3, 16), conv(16, 32), conv(32, 3))


def test_a_network_that_is_no_classifier_gets_the_similarity_of_its_outputs(capsys):
    fill(Path("pictures"), {"a": 6, "b": 6})
    torch.save(Denoiser().state_dict(), "w.pt")
    options = [f"--model.network={__name__}.Denoiser", "--weights=w.pt", "--data.root=pictures", "--data.size=8"]
    main(["tabularize", *options, "--trainer.logger=false", "--out=out"])
    report = json.loads(Path("out/report.json").read_text())
    assert (report["agreement"], report["output_similarity"] > 0.9) == (None, True)
    assert "no class scores" in capsys.readouterr().out
    assert "test needs one class for each picture" in refusal(capsys, "test", *options)
