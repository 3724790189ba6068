"""Picture files and folders as people really have them."""

import numpy as np
import pytest
import torch
from picture_files import fill, picture
from PIL import Image
from torchvision.models import ResNet50_Weights

from tabconv_pl import TabConvError
from tabconv_pl.data import module, pictures
from tabconv_pl.data.folders import Files, read_folder
from tabconv_pl.data.labels import Outputs
from tabconv_pl.data.module import ImageData
from tabconv_pl.data.pictures import read_pictures
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.models.zoo import architecture_of
from tabconv_pl.runtime.pictures import FORMATS

SMALL = Preprocessing(8, 10)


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
    monkeypatch.setattr("tabconv_pl.runtime.pictures.MAX_PIXELS", 59999)
    with pytest.raises(TabConvError, match="more than 59,999 pixels"):
        read_pictures([tmp_path / "a.png"], SMALL)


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
        "train": [32, 16],
        "val": [4, 2],
        "test": [4, 2],
    }
    assert len({path for split in splits.values() for path in split.paths}) == 60
    assert splits["train"].labels[:6].sum() == 2  # calibration reads only the first so many
    assert all(classes[y] in path.parts for x in splits.values() for path, y in zip(x.paths, x.labels, strict=True))


def test_a_split_that_lacks_a_class_keeps_the_labels(tmp_path):
    fill(tmp_path, {"Train/a": 5, "Train/caf\u00e9": 5, "valid/cafe\u0301": 2})
    splits, _ = read_folder(tmp_path, None)
    assert (splits["test"].labels.tolist(), len(splits["val"]), len(splits["train"])) == ([1, 1], 1, 9)
    fill(tmp_path, {"valid/zebra": 1})
    data = ImageData(root=str(tmp_path))
    assert data.classes == ["a", "caf\u00e9", "zebra"]  # a conversion needs no labels to fit on
    with pytest.raises(TabConvError, match="'zebra', which the training split lacks"):
        data.require_classes()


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


def test_the_sorted_order_is_not_taken_against_the_names():
    outputs = Outputs(3, (["cat", "dog", "eel"],))
    assert (outputs.of(["ant", "cat", "dog"]), outputs.of(["cat", "dog", "eels"])) == (None, [0, 1, 2])


def test_a_nearly_black_16_bit_picture_and_a_stack_of_pages_are_pointed_out(tmp_path, caplog):
    Image.fromarray(np.full((9, 9), 4000, np.uint16)).save(tmp_path / "dark.png")
    picture().save(tmp_path / "stack.tif", save_all=True, append_images=[picture(1)])
    pictures.check_pictures(sorted(tmp_path.iterdir()))
    assert "dark.png first), no value is above a sixteenth" in caplog.text
    assert "stack.tif first), only the first of several pages" in caplog.text


@pytest.mark.parametrize(
    ("dtype", "white"), [("int32", 255), ("int32", 65535), ("float32", 1), ("float32", 65535), ("uint16", 255)]
)
def test_a_deep_tiff_is_read_by_its_values_and_that_is_said(dtype, white, tmp_path, caplog):
    grey, paths = picture().convert("L"), [tmp_path / "clean.png", tmp_path / "deep.tif"]
    grey.save(paths[0])
    Image.fromarray((np.asarray(grey) * (white / 255)).astype(dtype)).save(paths[1])
    assert torch.equal(*read_pictures(paths, SMALL))
    pictures.check_pictures(paths)
    assert f"deep.tif first), {white} is taken for white" in caplog.text


@pytest.mark.parametrize("value", [np.int32(-1000), np.float32("nan")])
def test_values_that_are_no_brightnesses_are_refused(value, tmp_path):
    Image.fromarray(np.full((9, 9), value)).save(tmp_path / "scan.tif")
    with pytest.raises(TabConvError, match="no brightnesses"):
        read_pictures([tmp_path / "scan.tif"], SMALL)


def test_every_listed_format_can_be_read(tmp_path):
    for form in FORMATS:
        Image.new("RGB", (16, 16), (90, 90, 90)).save(tmp_path / "a.png", form)
        assert (read_pictures([tmp_path / "a.png"], SMALL).int() - 90).abs().max() <= 1


@pytest.mark.parametrize("checked", [0, 10])
def test_all_damaged_pictures_are_named_at_once(tmp_path, monkeypatch, checked):
    monkeypatch.setattr(module, "FILES_CHECKED", checked)
    fill(tmp_path, {"train": 90, "val": 1, "test": 1})
    damaged = [tmp_path / "train" / f"{index}.png" for index in range(0, 90, 2)]
    for path in damaged:
        path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(TabConvError, match="45 pictures cannot be used") as error:
        list(ImageData(root=str(tmp_path), size=8, batch_size=4).calibration_dataloader())
    assert all(f"{path} cannot be read" in str(error.value) for path in damaged)


@pytest.mark.parametrize("mode", ["squash", "border"])
def test_timms_other_crop_modes(mode, tmp_path):
    import timm

    name = next(x for x in timm.list_pretrained() if timm.get_pretrained_cfg(x).crop_mode == mode)
    picture(size=(301, 170)).save(tmp_path / "a.png")
    theirs = timm.data.create_transform(**timm.data.resolve_data_config(timm.get_pretrained_cfg(name).to_dict()))
    ours, _ = BatchedImages(Files([tmp_path / "a.png"]), architecture_of(f"timm/{name}").preprocessing)[0]
    torch.testing.assert_close(ours, theirs(picture(size=(301, 170))))


@pytest.mark.parametrize(
    ("train", "test", "other"),
    [
        ("archive/pets/train", "archive/pets/test", "__MACOSX/archive"),
        ("seg_train", "seg_test", "seg_pred"),
        ("intel/seg_train/seg_train", "intel/seg_test/seg_test", "intel/seg_pred/seg_pred"),
        ("TrainingSet", "Test Images", ".cache"),
        ("train2017/images", "val2017/images", ".cache"),
        ("val", "test", ".cache"),
    ],
)
def test_a_data_set_as_it_is_unzipped(train, test, other, tmp_path):
    fill(tmp_path, {f"{train}/cat": 5, f"{train}/dog": 5, f"{test}/cat": 1, f"{test}/dog": 2, other: 1})
    (tmp_path / "README.txt").touch()
    data = ImageData(root=str(tmp_path), size=8)
    assert (data.is_folder, data.classes, len(data.train_dataloader().dataset)) == (True, ["cat", "dog"], 9)
    assert sorted(next(iter(data.test_dataloader()))[1].tolist()) == [0, 1, 1]


@pytest.mark.parametrize("classes", [["bus", "car", "train"], ["bullet_train", "freight_train"], ["cup", "test_tube"]])
def test_a_class_with_the_name_of_a_split_is_a_class(classes, tmp_path):
    fill(tmp_path / "wrapper", dict.fromkeys(classes, 4))
    assert read_folder(tmp_path, None)[1] == classes


def test_a_named_data_set_is_not_mistaken_for_another_in_its_root(tmp_path):
    fill(tmp_path, {"imagenet/train/a": 1, "text": 0})
    assert not ImageData("cifar10", str(tmp_path)).is_folder


def test_a_flat_test_folder_is_said_to_give_no_accuracy(tmp_path, caplog):
    fill(tmp_path, {"train/cat": 4, "train/dog": 4, "test": 2})
    read_folder(tmp_path, None)
    assert "test has no class folders, so it gives no accuracy" in caplog.text


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("order", [int, str])
def test_numbered_folders_are_matched_as_the_network_has_learnt_them(first, order, tmp_path):
    names = sorted(map(str, range(first, first + 12)), key=order)
    for output, name in enumerate(names):
        (tmp_path / name).mkdir()
        Image.new("L", (4, 4), output).save(tmp_path / name / "a.png")
    data = ImageData(root=str(tmp_path), size=4, mean=[0], std=[1 / 255], hold_out=False)
    indices = data.numbering_for(Outputs(12), lambda x: x.mean((1, 2, 3)).round())
    assert Outputs(12).names(data.classes, indices) == names
