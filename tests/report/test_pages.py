"""The report pages in headless Chromium, at the widths of a phone and a desktop."""

import html
import json
import os
import re
import subprocess
from dataclasses import replace

import pytest
from networks import Residual, images
from paths import BROWSER

from tabconv_pl import TabConvConfig, evaluate, tabularize
from tabconv_pl.report.pages import run_page, sweep_page

OFFLINE = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
NAME = '<img src=x>"$a_{b}$ & \x07猫'
FRAMES = [(page, width) for page in ("run", "sweep") for width in (360, 1280)]
INSPECT = """<script>onload = () => { document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page, contentWindow: view}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => [image.alt, image.naturalWidth > 0 && image.src.startsWith("data:")]),
    requests: view.performance.getEntriesByType("resource").length,
    verdict_bottom: page.querySelector(".cards").getBoundingClientRect().bottom, text: page.body.textContent,
  }))) }</script><pre></pre>"""

pytestmark = pytest.mark.skipif(not BROWSER, reason="needs Chromium")


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    folder, model, x = tmp_path_factory.mktemp("pages"), Residual().eval(), images(seed=1)
    model.fc.bias.data -= model(x).mean(0)  # so that it predicts every class
    report = evaluate(model, tabularize(model, images(), TabConvConfig(v=8, k=2, m=0.3)), (x, model(x).argmax(1)))
    trial = {"r_f": 0.3, "r_s": 1, "ratio": 0.9, "lower_bound": 0.88, "met": False, "chosen": True}
    search = {
        "min_accuracy_ratio": 0.98,
        "minimise": "operations",
        "met": False,
        "measure": "accuracy",
        "validation_images": 500,
        "front": [trial],
    }
    report = replace(report, search=search, layers=[replace(report.layers[0], name=NAME), *report.layers[1:]])
    facts = {"network": "resnet18", "data": "cifar10", "split": "test"}
    (folder / "run.html").write_text(run_page(report, facts, {"classes": [f"class {NAME}"] * 5}), "utf-8")
    points = {f"fast_k{k}_m0.3": report.to_dict() | facts | {"data": f"folder {NAME}"} for k in (2, 4)}
    (folder / "sweep.html").write_text(sweep_page(points), "utf-8")
    frames = "".join(f'<iframe src="{page}.html" width="{width}" height="740"></iframe>' for page, width in FRAMES)
    (folder / "frames.html").write_text(f'<meta charset="utf-8">{INSPECT}{frames}')
    command = [BROWSER, "--headless", "--disable-gpu", *OFFLINE, f"--user-data-dir={folder}/profile"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += ["--allow-file-access-from-files", "--dump-dom", (folder / "frames.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    return dict(zip(FRAMES, json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", dom, re.S)[1])), strict=True))


@pytest.mark.parametrize("frame", FRAMES, ids=str)
def test_a_page_fits_needs_no_network_and_opens_with_the_verdict(shown, frame):
    page = shown[frame]
    assert (page["overflow"], page["requests"]) == (0, 0)
    assert page["verdict_bottom"] < 740
    assert [drawn for _, drawn in page["images"]] == [True] * (14 if frame[0] == "run" else 6)


def test_names_stay_text_and_a_missed_budget_is_said(shown):
    text = shown["run", 1280]["text"]
    assert all(words in text for words in (f"(first layer): {NAME}", f"original class {NAME}", "NOT met", "20.61"))
    assert f"folder {NAME}" in shown["sweep", 1280]["text"]
