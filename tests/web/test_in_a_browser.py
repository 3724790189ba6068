"""The npm package in Chromium, against the native Session."""

import numpy as np
import pytest
import torch
from networks import conv, images
from paths import ROOT
from PIL import Image
from shipped import CASES, CLASSES, PICTURES, picture
from torch import nn

import tabconv_pl
from tabconv_pl.runtime import Session

MODULES = [{"backend": name, "threads": count} for name in ("wasm", "wasm_relaxed") for count in (1, 3)]
RUN = """async ([name, options, data, shape]) => {
  const session = await Session.load(name, options);
  const outputs = session.runAll([{ data: Float32Array.from(data), shape }]);
  session.dispose();
  return [session.backend, session.threads, outputs.map((x) => [[...x.data], x.shape])];
}"""
PROBLEM = """async (code) => {
  try { await (async () => {}).constructor(code)(); } catch (x) { return [x instanceof Error, x.code, x.message]; }
}"""


def in_the_browser(page, path, x, options):
    backend, threads, outputs = page.evaluate(RUN, [path.name, options, x.ravel().tolist(), x.shape])
    assert {"backend": backend, "threads": threads} == options
    return [np.array(data, np.float32).reshape(shape) for data, shape in outputs]


def natively(path, x):
    outputs = Session(path)(x)
    return list(outputs.values() if isinstance(outputs, dict) else outputs if isinstance(outputs, tuple) else [outputs])


@pytest.mark.parametrize("options", MODULES, ids=str)
def test_every_operation_gives_the_native_outputs(blank_page, files, options):
    old = sorted((ROOT / "tests/fixtures").glob("*.tabconv"))
    page = blank_page(*old)
    assert old
    for path in [*map(files.get, CASES), *old]:
        x = np.random.default_rng(0).normal(size=(3, *Session(path).input_shapes[0])).astype(np.float32)
        for ours, native in zip(in_the_browser(page, path, x, options), natively(path, x), strict=True):
            np.testing.assert_allclose(ours, native, rtol=1e-5, atol=1e-6, strict=True)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Layers large enough for each int8 and table kernel, with no float products, so that every bit must agree."""
    torch.manual_seed(0)
    stem = [
        nn.Conv2d(3, 70, 7, 2, 3),
        nn.ReLU(),
        nn.MaxPool2d(3, 2, 1),
        conv(70, 64),
        nn.ReLU(),
        conv(64, 64, groups=64),
    ]
    body = [nn.Conv2d(64, 128, 1), nn.ReLU(), nn.Conv2d(128, 128, 3, 2, 1), nn.ReLU(), conv(128, 64), nn.ReLU()]
    model, x = nn.Sequential(*stem, *body, conv(64, 64, groups=2), nn.ReLU(), nn.Conv2d(64, 9, 1)), images(16, side=72)
    with torch.no_grad():
        model[6].bias -= model[:7](x).transpose(0, 1).flatten(1).quantile(0.9, 1)  # so that zeros are worth skipping
    paths = []
    for target, layers in (("wasm", {"*": "int8", "10": {"v": 2, "k": 16}}), ("avx512_vnni", {"*": "int8"})):
        tables = tabconv_pl.tabularize(model, x, tabconv_pl.TabConvConfig(layers=layers, target=target))
        paths.append(tmp_path_factory.mktemp("wide") / f"for_{target}.tabconv")
        tabconv_pl.compile(tables, x[:1]).save(paths[-1])
    return paths


@pytest.mark.parametrize("options", MODULES, ids=str)
def test_integer_layers_agree_in_every_bit_whatever_they_were_planned_for(blank_page, wide, options):
    page, x = blank_page(*wide), 3 * images(2, side=88, seed=1).numpy()
    for path in wide:
        np.testing.assert_array_equal(in_the_browser(page, path, x, options), natively(path, x), strict=True)


def test_the_quickest_module_is_chosen_and_threads_need_isolation(blank_page):
    facts = "Session.load('classifier.tabconv').then((x) => [x.backend, x.threads, navigator.hardwareConcurrency])"
    backend, threads, cores = blank_page().evaluate(facts)
    assert (backend, threads) == ("wasm_relaxed", min(cores, 4))
    page = blank_page(headers={})
    assert page.evaluate(facts)[:2] == ["wasm_relaxed", 1]
    assert (
        "cross-origin isolated" in page.evaluate(PROBLEM, "await Session.load('classifier.tabconv', {threads: 2})")[2]
    )


def test_the_modules_can_come_from_a_folder_of_the_users(blank_page, dist):
    page = blank_page(*(dist / "modules").iterdir())  # at the top, beside the files
    with page.expect_worker() as started:
        page.evaluate("Session.load('classifier.tabconv', {wasmFolder: '.', threads: 2}).then(() => 0)")
    assert started.value.url == f"{page.url}wasm_relaxed_threads.js"


def test_a_browser_without_relaxed_simd_takes_the_plain_module(blank_page):
    page = blank_page()
    page.evaluate(
        "() => { const {validate} = WebAssembly; WebAssembly.validate = (x) => !x.includes(0x92) && validate(x) }"
    )
    assert page.evaluate("Session.load('classifier.tabconv').then((x) => x.backend)") == "wasm"


@pytest.mark.parametrize("kind", ["blob", "image", "canvas", "pixels"])
def test_classify_reads_a_picture_as_python_does(blank_page, files, kind, tmp_path):
    exif, rgba = Image.Exif(), np.dstack([picture(), np.where(picture()[..., :1] < 80, 0, 255).astype(np.uint8)])
    exif[0x0112] = 6  # on its side
    Image.fromarray(rgba).save(path := tmp_path / "picture.png", exif=exif)
    best, pixels = blank_page(path).evaluate(
        """async (kind) => {
          const session = await Session.load("classifier.tabconv"), blob = await (await fetch("picture.png")).blob();
          const bitmap = await createImageBitmap(blob), canvas = new OffscreenCanvas(bitmap.width, bitmap.height);
          canvas.getContext("2d").drawImage(bitmap, 0, 0);
          const pixels = canvas.getContext("2d").getImageData(0, 0, bitmap.width, bitmap.height);
          const picture = { blob, canvas, pixels, image: Object.assign(new Image(), { src: "picture.png" }) }[kind];
          return [await session.classify(picture, 3), [...(await session.prepare(picture)).data]];
        }""",
        kind,
    )
    session = Session(files["classifier"])
    fitted = session.scale_and_crop(path)
    assert pixels == fitted.ravel().tolist()
    shares, order = torch.tensor(session(fitted[None])[0]).softmax(0).topk(3)
    assert [(x["index"], x["name"]) for x in best] == [(i, CLASSES[i]) for i in order.tolist()]
    assert [x["probability"] for x in best] == pytest.approx(shares.tolist(), abs=1e-6)


def test_a_network_for_grey_pictures_gets_pillows_grey(blank_page, tmp_path):
    x, path = images(32, 1), tmp_path / "grey.tabconv"
    tables = tabconv_pl.tabularize(nn.Sequential(conv(1, 4)), x, "fastest")
    tabconv_pl.compile(tables, x[:1]).save(path, preprocessing=PICTURES | {"mean": [0.5], "std": [0.2]})
    Image.fromarray(picture()).save(png := tmp_path / "picture.png")
    code = """async () => {
      const [session, response] = [await Session.load("grey.tabconv"), await fetch("picture.png")];
      return [...(await session.prepare(await response.blob())).data];
    }"""
    assert blank_page(path, png).evaluate(code) == Session(path).scale_and_crop(png).ravel().tolist()


def test_progress_ends_at_the_files_size_and_each_kind_of_source_loads(blank_page, files):
    seen, classes = blank_page().evaluate(
        """async () => {
          const seen = [], blob = await (await fetch("classifier.tabconv")).blob(), bytes = await blob.bytes();
          await Session.load(new URL("classifier.tabconv", location), { onProgress: (x) => seen.push(x) });
          const sources = [blob, bytes.buffer, new Uint8Array([0, ...bytes]).subarray(1)];
          return [seen, await Promise.all(sources.map(async (x) => (await Session.load(x)).classes))];
        }"""
    )
    size = files["classifier"].stat().st_size
    assert len(seen) > 1
    assert ({x["total"] for x in seen}, seen[-1]["loaded"], classes) == ({size}, size, [CLASSES] * 3)


@pytest.mark.parametrize("threads", [1, 2])
def test_each_mistake_is_an_error_that_says_so_and_the_page_lives_on(blank_page, threads):
    page = blank_page()
    page.evaluate(
        """async (threads) => {
          window.bytes = await (await fetch("classifier.tabconv")).bytes();
          window.load = (source, options) => Session.load(source, { threads, ...options });
          window.session = await load(bytes);
          window.answer = () => [...session.run(new Float32Array(3 * 144).fill(1), [1, 3, 12, 12]).data];
        }""",
        threads,
    )
    before = page.evaluate("answer()")
    mistakes = {
        "await load(bytes.slice(0, 999))": ("damaged", "truncated"),
        "await load(bytes.with(999, bytes[999] ^ 1))": ("damaged", "checksum"),
        "await load(bytes.with(8, 99))": ("too-new", "Upgrade"),
        "await load('/')": ("damaged", "no .tabconv file"),
        "await load(new Blob())": ("damaged", "no .tabconv file"),
        "await load('absent.tabconv')": ("unreadable", "404"),
        "await load(bytes, {wasmFolder: '/absent'})": ("unreadable", "/absent/wasm"),
        "await load(7)": ("bad-argument", "a URL, a Blob or bytes"),
        "await load(bytes, {backend: 'avx2'})": ("bad-argument", "wasm_relaxed or wasm"),
        "await load(bytes, {memoryLimit: 999})": ("out-of-memory", "memoryLimit"),
        "session.run(new Uint8Array(3 * 9e7), [1, 9e3, 1e4, 3])": ("out-of-memory", "memoryLimit"),
        "session.run(new Uint8Array(3 * 144 * 5e6), [5e6, 12, 12, 3])": ("out-of-memory", "not enough memory"),
        "session.run(new Float32Array(5), [1, 3, 12, 12])": ("bad-argument", "needs 432 values"),
        "session.run(new Float32Array(432), [1, 12, 12, 3])": ("bad-argument", "takes float32"),
        "session.run(new Float32Array(432).fill(NaN), [1, 3, 12, 12])": ("bad-argument", "NaN"),
        "session.run([1], [1])": ("bad-argument", "Float32Array"),
        "await session.classify(new Blob(['text']))": ("unreadable", "as a picture"),
        "await session.classify({data: new Uint8Array(12), width: 2, height: 2})": ("bad-argument", "four bytes"),
        "(await load('gated.tabconv')).run(new Float32Array(432))": ("bad-argument", "runAll"),
        "await (await load('residual.tabconv')).classify(new ImageData(9, 9))": ("bad-argument", "mean and std"),
        "const x = await load(bytes); x.dispose(); x.dispose(); x.run(new Uint8Array(432), [1, 12, 12, 3])": (
            "bad-argument",
            "disposed",
        ),
    }
    for mistake, (code, words) in mistakes.items():
        is_error, own_code, message = page.evaluate(PROBLEM, mistake)
        assert (is_error, own_code, words in message) == (True, code, True), (mistake, message)
    assert page.evaluate("answer()") == before


def test_disposing_ends_the_threads(blank_page):
    page = blank_page()
    page.evaluate("async () => { window.session = await Session.load('classifier.tabconv', {threads: 2}) }")
    (worker,) = page.workers
    with worker.expect_event("close"):
        page.evaluate("session.dispose()")
    assert page.workers == []
