"""The page of `tabconv show`, as a visitor uses it."""

import numpy as np
import pytest
import torch
from networks import conv, images
from PIL import Image
from shipped import PICTURES, engine_of, picture
from torch import nn

import tabconv_pl
from tabconv_pl.cli.show import server_for
from tabconv_pl.runtime import Session

NAMES = ["<img src=x onerror=alert(1)>", "a" * 200, "Käfer", "猫", "</li><b>eel"]


@pytest.fixture
def png(tmp_path):
    Image.fromarray(picture()).save(path := tmp_path / "<b>picture.png")
    return path


def saved(folder, outputs, **facts):
    x = images(32)
    tables = tabconv_pl.tabularize(nn.Sequential(conv(3, outputs), nn.Sigmoid()), x.sigmoid(), "fastest")
    tabconv_pl.compile(tables, x[:1]).save(folder / "map.tabconv", **facts)
    return folder / "map.tabconv"


def choose(page, path):
    page.wait_for_selector("#choose:enabled")
    page.set_input_files("#pictures", path)
    return page.wait_for_selector("article")


def pixels_of(card):
    code = "(x) => [[...x.getContext('2d').getImageData(0, 0, x.width, x.height).data], x.height, x.width]"
    data, *size = card.eval_on_selector(".output", code)
    return np.reshape(data, (*size, 4))[..., :3]


def test_by_keyboard_on_a_phone_it_shows_the_native_classes_as_text(visit, png, tmp_path):
    engine_of("classifier").save(path := tmp_path / "named.tabconv", NAMES, PICTURES)
    page = visit(server_for(path), viewport={"width": 320, "height": 640})
    page.on("filechooser", lambda _: None)  # Playwright takes a moment to start listening
    page.wait_for_selector("#choose:enabled")
    page.keyboard.press("Tab")
    with page.expect_file_chooser() as chooser:
        page.keyboard.press("Enter")
    chooser.value.set_files(png)
    card, session = page.wait_for_selector("article"), Session(path)
    shares, order = torch.tensor(session(session.scale_and_crop(png)[None])[0]).softmax(0).sort(descending=True)
    expected = [text for share, i in zip(shares, order, strict=True) for text in (NAMES[i], f"{share:.1%}")]
    assert page.locator("li span").all_text_contents() == expected
    assert (page.text_content("h2"), page.locator("img, b").count()) == (png.name, 0)
    assert " ms." in card.text_content()
    assert "relaxed SIMD" in page.text_content("#status")
    assert page.evaluate("document.documentElement.scrollWidth") == 320


def test_a_network_that_gives_a_picture_has_it_drawn(visit, png, tmp_path):
    card = choose(visit(server_for(path := saved(tmp_path, 3))), png)
    (output,) = Session(path)(picture().transpose(2, 0, 1)[None] / 255)
    np.testing.assert_allclose(pixels_of(card), 255 * output.transpose(1, 2, 0), atol=0.501)
    assert "no mean and std" in card.text_content()


def test_a_segmenters_classes_each_get_a_colour(visit, png, tmp_path):
    path = saved(tmp_path, 5, classes=NAMES, preprocessing=PICTURES)
    card, session = choose(visit(server_for(path)), png), Session(path)
    winners = session(session.scale_and_crop(png)[None])[0].argmax(0).ravel()
    colours = [*map(tuple, pixels_of(card).reshape(-1, 3))]
    assert len(set(zip(winners, colours, strict=True))) == len(set(colours)) == len(set(winners)) > 1
    assert card.query_selector("li span").text_content() == NAMES[np.bincount(winners).argmax()]


def test_bad_files_that_are_dropped_are_named_and_the_network_stays(visit, files, png):
    page = visit(server_for(files["classifier"]))
    page.wait_for_selector("#choose:enabled")
    page.evaluate(
        """(bytes) => {
          const dataTransfer = new DataTransfer();
          for (const name of ["notes.txt", "broken.tabconv"]) dataTransfer.items.add(new File(["text"], name));
          dataTransfer.items.add(new File([Uint8Array.from(bytes)], "good.png"));
          document.dispatchEvent(new DragEvent("drop", { dataTransfer }));
        }""",
        list(png.read_bytes()),
    )
    assert "good.png" in page.wait_for_selector("article").text_content()
    first, second = page.text_content("#problem").splitlines()
    assert first.startswith("broken.tabconv: The file is no .tabconv file")
    assert second.startswith("notes.txt: This browser cannot read it")


def test_the_camera_runs_until_it_is_stopped(visit, files):
    page = visit(server_for(files["classifier"]))
    page.evaluate(
        """() => { const own = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
          navigator.mediaDevices.getUserMedia = async (x) => (window.stream = await own(x)); }"""
    )
    page.click("text=Use the camera")
    page.wait_for_selector("article li").wait_for_element_state("hidden")  # a later frame has replaced it
    assert page.evaluate("stream.active")
    page.click("text=Stop the camera")
    assert (page.evaluate("stream.active"), page.text_content("#problem")) == (False, "")


def test_with_no_network_beside_it_the_page_takes_one_from_the_visitor(visit, files, png, tmp_path):
    page = visit(server_for(tmp_path / "absent.tabconv"))
    page.wait_for_selector("text=No network is open yet.")
    page.set_input_files("#network", files["classifier"])
    assert len(choose(page, png).query_selector_all("li")) == 5
    assert page.text_content("#problem") == ""
