"""Picture files and folders as people really have them."""

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.models import ResNet50_Weights

from tabconv_pl import TabConvError
from tabconv_pl.data import pictures
from tabconv_pl.data.folders import Files, read_folder
from tabconv_pl.data.labels import Outputs
from tabconv_pl.data.module import ImageData
from tabconv_pl.data.pictures import read_pictures
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.models.zoo import architecture_of

SMALL = Preprocessing(8, 10)


def picture(seed=0, size=(20, 14)):
    return Image.fromarray(np.random.default_rng(seed).integers(256, size=(*size[::-1], 3), dtype=np.uint8))


def turned(image, path):
    exif = Image.Exif()
    exif[0x0112] = 6
    image.transpose(Image.Transpose.ROTATE_90).save(path, "PNG", exif=exif)


def with_alpha(image, path):
    image = image.convert("RGBA")
    image.putpixel((9, 7), (1, 2, 3, 0))  # the clean one is white here
    image.save(path, "PNG")


def deep(image, path, form):
    Image.fromarray(np.asarray(image.convert("L")).astype(np.uint16) * 257).save(path, form)


SAVED_AS = {
    "grey": (lambda x: x.convert("L"), lambda x, path: x.convert("L").save(path, "PNG")),
    "palette": (lambda x: x.quantize(), lambda x, path: x.quantize().save(path, "GIF")),
    "transparent": (lambda x: x, with_alpha),
    "cmyk": (lambda x: x, lambda x, path: x.convert("CMYK").save(path, "TIFF")),
    "16-bit png": (lambda x: x.convert("L"), lambda x, path: deep(x, path, "PNG")),
    "16-bit tiff": (lambda x: x.convert("L"), lambda x, path: deep(x, path, "TIFF")),
    "exif rotation": (lambda x: x, turned),
    "another format than its name": (lambda x: x, lambda x, path: x.save(path, "WEBP", lossless=True)),
}


@pytest.mark.parametrize("kind", SAVED_AS)
def test_a_file_gives_the_tensor_of_a_clean_one(kind, tmp_path):
    (clean, save), image = SAVED_AS[kind], picture()
    image.putpixel((9, 7), (255, 255, 255))
    clean(image).convert("RGB").save(tmp_path / "clean.png")
    save(image, tmp_path / "real.JPG")
    assert torch.equal(*read_pictures([tmp_path / "clean.png", tmp_path / "real.JPG"], SMALL))


@pytest.mark.parametrize("size", [(301, 500), (640, 333), (50, 40)])
def test_a_networks_own_preprocessing_is_its_librarys(size, tmp_path):
    import timm

    picture(size=size).save(tmp_path / "a.png")
    config = timm.data.resolve_data_config(timm.get_pretrained_cfg("resnet18.a1_in1k").to_dict())
    theirs = {
        "ResNet50": ResNet50_Weights.DEFAULT.transforms(),
        "resnet18.a1_in1k": timm.data.create_transform(**config),
    }
    for name, transform in theirs.items():
        ours, _ = BatchedImages(Files([tmp_path / "a.png"]), architecture_of(name).preprocessing)[0]
        torch.testing.assert_close(ours, transform(picture(size=size)))


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"%!PS-Adobe-3.0 EPSF-3.0\n"])
def test_an_unreadable_picture_is_named_before_any_work(tmp_path, damage):
    fill(tmp_path, {"": 5})
    picture(size=(99, 99)).save(tmp_path / "bad.jpg")
    (tmp_path / "bad.jpg").write_bytes(damage((tmp_path / "bad.jpg").read_bytes()))
    with pytest.raises(TabConvError, match=r"bad\.jpg cannot be read"):
        ImageData(root=str(tmp_path)).setup()


def test_a_huge_picture_is_refused_and_a_sliver_is_not_blown_up(tmp_path, monkeypatch):
    Image.new("RGB", (60000, 1), (9, 9, 9)).save(tmp_path / "a.png")
    assert read_pictures([tmp_path / "a.png"], Preprocessing()).unique().tolist() == [9]
    monkeypatch.setattr(pictures, "MAX_PIXELS", 59999)
    with pytest.raises(TabConvError, match="more than 59,999 pixels"):
        read_pictures([tmp_path / "a.png"], SMALL)


def fill(root, counts):
    for folder, count in counts.items():
        (root / folder).mkdir(parents=True, exist_ok=True)
        for index in range(count):
            picture(index, (20 + index, 14)).save(root / folder / f"{index}.{'PNG' if index % 2 else 'png'}")


def test_only_the_pictures_that_are_scored_need_classes(tmp_path):
    fill(tmp_path, {"train": 4, "val/cat": 1, "val/dog": 2, "test/dog": 1, "test/eel": 1})
    splits, classes = read_folder(tmp_path, None)
    assert (classes, splits["train"].labels, sorted(splits["test"].labels.tolist())) == (
        ["cat", "dog", "eel"],
        None,
        [1, 2],
    )


def test_class_folders_are_split_in_proportion_and_litter_is_ignored(tmp_path):
    fill(tmp_path, {"cat": 40, "dog/puppies": 20, ".ipynb_checkpoints": 1, "__MACOSX/cat": 1, "cat/.thumbs": 1})
    for name in ("cat/Thumbs.db", "cat/.DS_Store", "cat/._0.png", "notes.txt"):
        (tmp_path / name).write_text("no picture")
    (tmp_path / "dog" / "loop").symlink_to(tmp_path / "dog")
    splits, classes = read_folder(tmp_path, None)
    assert classes == ["cat", "dog"]
    assert {name: x.labels.bincount().tolist() for name, x in splits.items()} == {
        "train": [32, 16], "val": [4, 2], "test": [4, 2]
    }  # fmt: skip
    assert len({path for split in splits.values() for path in split.paths}) == 60
    assert splits["train"].labels[:6].sum() == 2  # calibration reads only the first so many
    assert all(classes[y] in path.parts for x in splits.values() for path, y in zip(x.paths, x.labels, strict=True))


def test_a_split_that_lacks_a_class_keeps_the_labels(tmp_path):
    fill(tmp_path, {"Train/a": 5, "Train/caf\u00e9": 5, "valid/cafe\u0301": 2})
    splits, _ = read_folder(tmp_path, None)
    assert (splits["test"].labels.tolist(), len(splits["val"]), len(splits["train"])) == ([1, 1], 1, 9)
    fill(tmp_path, {"valid/zebra": 1})
    with pytest.raises(TabConvError, match="'zebra', which the training split lacks"):
        read_folder(tmp_path, None)


def test_a_flat_folder_has_no_labels(tmp_path):
    fill(tmp_path, {"": 2})
    with pytest.raises(TabConvError, match="2 pictures, too few"):
        read_folder(tmp_path, None)
    fill(tmp_path, {"": 10})
    x, y = next(iter(ImageData(root=str(tmp_path), size=12, mean=[0.5], std=[0.2]).calibration_dataloader()))
    assert (x.shape, y) == ((8, 1, 12, 12), None)


@pytest.mark.parametrize(
    ("classes", "expected"),
    [(["Sea_Lion", "ant"], [2, 1]), (["n3", "n1"], [2, 0]), (["x", "y", "z"], [0, 1, 2]), (["2"], [2]), (["x"], None)],
)
def test_classes_are_matched_to_outputs_by_name_then_by_order(classes, expected):
    assert Outputs(3, (["zebra", "ant", "sea lion"], ["n1", "n2", "n3"])).of(classes) == expected
