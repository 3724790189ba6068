"""A picture gives the same input on the command line, in its network's own library, and in a shipped file."""

from dataclasses import asdict

import numpy as np
import pytest
import timm
import torch
from picture_files import fill, picture
from PIL import Image
from torch import nn

import tabconv_pl
from tabconv_pl import TabConvError
from tabconv_pl.data.folders import Files
from tabconv_pl.data.module import ImageData
from tabconv_pl.data.preprocessing import Preprocessing
from tabconv_pl.data.transforms import BatchedImages
from tabconv_pl.engine import compile_for
from tabconv_pl.models.zoo import architecture_of
from tabconv_pl.runtime import Session

CAFFE = {"mean": [103.53, 116.28, 123.675], "std": [57.375, 57.12, 58.395], "input_range": 255, "channel_order": "bgr"}
MODES = {
    "RGB": lambda x: x,
    "grey": lambda x: x.convert("L"),
    "one bit": lambda x: x.convert("1"),
    "palette": lambda x: x.quantize(),
    "transparent": lambda x: Image.merge("RGBA", (*x.split(), x.convert("L"))),
    "grey and transparent": lambda x: Image.merge("LA", x.split()[:2]),
    "16 bits": lambda x: Image.fromarray(np.asarray(x.convert("L")).astype(np.uint16) * 257),
    "CMYK": lambda x: x.convert("CMYK"),
}


def shipped(folder, preprocessing, colours=3):
    """A session that gives its input back."""
    engine = compile_for(tabconv_pl.backend(), nn.LeakyReLU(1).eval(), torch.zeros(1, colours, 8, 8))
    engine.save(folder / "net.tabconv", preprocessing=preprocessing)
    return Session(folder / "net.tabconv")


def on_the_command_line(path, preprocessing):
    return BatchedImages(Files([path]), preprocessing)[0][0]


@pytest.mark.parametrize("colours", [1, 3])
@pytest.mark.parametrize("mode", MODES)
def test_a_session_reads_every_mode_and_orientation_as_the_command_line_does(mode, colours, tmp_path):
    steps = Preprocessing(12, 14, (0.5,) * colours, (0.25,) * colours, "bicubic")
    session, path, exif = shipped(tmp_path, asdict(steps), colours), tmp_path / "photo", Image.Exif()
    for orientation in range(1, 9):
        exif[0x0112] = orientation
        MODES[mode](picture(size=(31, 20))).save(path, "JPEG" if mode == "CMYK" else "PNG", exif=exif)
        with Image.open(path) as opened:
            for given in (opened, path, str(path)):
                ours = session(session.scale_and_crop(given)[None])[0]
                assert np.array_equal(ours, on_the_command_line(path, steps))


@pytest.mark.parametrize(
    "name", ["vit_base_patch16_sapiens2.fb", "volo_d4_448.sail_in1k"], ids=["not square", "larger than its picture"]
)
def test_unusual_configs_of_timm(name, tmp_path):
    if name not in timm.list_pretrained():
        pytest.skip("this timm lacks the network")
    picture(size=(301, 170)).save(tmp_path / "a.png")
    theirs = timm.data.create_transform(**timm.data.resolve_data_config(timm.get_pretrained_cfg(name).to_dict()))
    ours = on_the_command_line(tmp_path / "a.png", architecture_of(f"timm/{name}").preprocessing)
    torch.testing.assert_close(ours, theirs(picture(size=(301, 170))))


@pytest.mark.parametrize("crop_mode", ["center", "squash", "border"])
@pytest.mark.parametrize("share", [0.8, 1.2])
def test_a_height_and_a_width_in_each_crop_mode(crop_mode, share, tmp_path):
    steps = Preprocessing((12, 21), (int(12 / share), int(21 / share)), crop_mode=crop_mode)
    session = shipped(tmp_path, asdict(steps))
    theirs = timm.data.create_transform((3, 12, 21), crop_pct=share, crop_mode=crop_mode, interpolation="bilinear")
    for image in (picture(size=size) for size in ((50, 17), (40, 37), (9, 8))):
        for given in (image, np.asarray(image)):
            torch.testing.assert_close(session(session.scale_and_crop(given)[None])[0], theirs(image).numpy())


@pytest.mark.parametrize(
    "settings", [CAFFE, {"input_range": 255}, {"channel_order": "BGR", "mean": [0.1, 0.2, 0.3], "std": [1, 1, 1]}]
)
def test_inputs_up_to_255_and_with_blue_first(settings, tmp_path):
    fill(tmp_path, {"pictures": 20})
    (image := picture(size=(8, 8))).save(tmp_path / "a.png")
    pixels = np.asarray(image)[..., :: -1 if "channel_order" in settings else 1] / 255 * settings.get("input_range", 1)
    expected = ((pixels - settings.get("mean", 0)) / settings.get("std", 1)).transpose(2, 0, 1)
    steps = ImageData(root=str(tmp_path / "pictures"), size=8, resize=8, **settings).preprocessing
    assert on_the_command_line(tmp_path / "a.png", steps).numpy() == pytest.approx(expected, abs=1e-4)
    for stored in (asdict(steps), settings):
        assert shipped(tmp_path, stored)(np.asarray(image)[None])[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"mean": CAFFE["mean"], "std": CAFFE["std"]}, "input_range to 255, or divide both by 255"),
        ({"mean": [0, 0, 0], "std": [255, 255, 255]}, "input_range to 255, or divide both by 255"),
        ({"mean": [0.5, 0.5, 124], "std": [1, 1, 1]}, "input_range to 255"),
        (CAFFE | {"std": [0.017] * 3}, "give their reciprocals"),
        ({"mean": [0.5] * 3, "std": [0.25] * 3, "input_range": 255}, "leave out (data.)?input_range"),
        ({"input_range": 256}, "1(,| or) 255"),
        (CAFFE | {"channel_order": "brg"}, "rgb, bgr"),
    ],
)
def test_what_cannot_be_meant_is_explained(settings, remedy, tmp_path):
    with pytest.raises(TabConvError, match=remedy):
        ImageData("digits", **settings)
    with pytest.raises(TabConvError, match=remedy):
        shipped(tmp_path, settings)
