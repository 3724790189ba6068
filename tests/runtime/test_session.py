"""Saving a compiled network, and running the file without PyTorch."""

import re
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import TwoInputs, conv, holds_after_a_fork, images
from paths import FIXTURES, ROOT
from PIL import Image
from shipped import CASES, CLASSES, PICTURES, engine_of, parsed, picture, save, sealed, serialised
from torch import nn
from torch.nn import functional
from whole_networks import WHOLE, net

import tabconv_pl
from tabconv_pl import TabConvError, tabularize
from tabconv_pl.data.preprocessing import CROP_MODES, Preprocessing
from tabconv_pl.engine import compile_for
from tabconv_pl.runtime import Session, available_backends
from tabconv_pl.runtime.preprocessing import CHOICES
from tabconv_pl.support.batches import run, tensors_in

FIXTURE = FIXTURES / "network_v1.tabconv"

pytestmark = pytest.mark.filterwarnings("ignore:These parts run in PyTorch")


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return save("classifier", tmp_path_factory.mktemp("saved"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.tabconv"


def assert_equal(session, engine, x):
    actual, expected = session(*(part.numpy() for part in tensors_in(x))), run(engine, x)
    torch.testing.assert_close(torch.utils._pytree.tree_map(torch.from_numpy, actual), expected, rtol=0, atol=0)


def unconverted(model, x):
    return compile_for(tabconv_pl.backend(), model.eval(), x)


def in_a_process(code, *args):
    return subprocess.check_output([sys.executable, "-c", code, *map(str, args)], text=True, timeout=120)


@pytest.mark.parametrize("case", CASES)
def test_outputs_are_the_engines_at_any_batch_and_image_size(case, tmp_path):
    session, engine = Session(save(case, tmp_path)), engine_of(case)
    assert session.any_size == (case != "residual")
    others = [images(3, side=23)[..., :14].contiguous(), images(2, side=4)] * session.any_size
    for x in (images(1), images(37, seed=1), *others):
        assert_equal(session, engine, x)


@pytest.mark.filterwarnings("ignore:The network's code depends on the image size")
@pytest.mark.parametrize("case", WHOLE)
def test_whatever_the_engine_runs_whole_is_saved(case, path):
    engine = unconverted(net(WHOLE[case]), images(6, 8))
    engine.save(path)
    session = Session(path)
    for x in [images(3, 8, seed=1), *[images(2, 8, 13)] * session.any_size]:
        assert_equal(session, engine, x)


def test_several_inputs(path):
    engine = unconverted(TwoInputs(), (images(2, 8), images(2, 8, seed=1)))
    engine.save(path)
    assert_equal(session := Session(path), engine, (images(3, 8, 5), images(3, 8, 5, seed=1)))
    with pytest.raises(TabConvError, match="same number of images"):
        session(images(2, 8).numpy(), images(3, 8).numpy())


def test_a_file_of_each_version_gives_the_same_logits_on_every_back_end(monkeypatch):
    printed = subprocess.check_output([sys.executable, ROOT / "tests/check_runtime.py"], text=True)
    assert [line.split()[0] for line in printed.splitlines()] == [*available_backends()[:-1]]
    session = Session(FIXTURE)
    assert (session.classes, session.input_shapes) == (CLASSES, [(3, 8, 8)])
    monkeypatch.setenv("TABCONV_BACKEND", "torch")
    with pytest.raises(TabConvError, match="cannot run on the back end 'torch'"):
        Session(FIXTURE)


def test_the_file_is_as_documented(tmp_path, path):
    networks = {case: parsed(save(case, tmp_path).read_bytes()) for case in CASES}
    page = (ROOT / "docs/format.md").read_text("utf-8")
    for node in (node for network in networks.values() for node in network["nodes"]):
        (row,) = (line for line in page.splitlines() if line.startswith(f"| `{node['operation']}` |"))
        assert all(f"`{name}`" in row for name in node["attributes"].keys() - {"padding_mode"})
    sparse = next(node["attributes"] for node in networks["classifier"]["nodes"] if node["operation"] == "lookup")
    assert ("prototypes" in sparse, "table" in sparse) == (True, False)
    path.write_bytes(serialised(networks["classifier"]))
    assert_equal(Session(path), engine_of("classifier"), images(3))


def test_a_table_that_was_changed_is_saved_as_it_is(path):
    model, config = CASES["classifier"]()
    tables = tabularize(model, images(64), config)
    tables[3].table[:, :, 1:] //= 2
    (engine := tabconv_pl.compile(tables, images(1))).save(path)
    assert_equal(Session(path), engine, images(3))


def test_the_manuals_walk_through(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(picture()).save("cat.jpg")
    names = {"tables": engine_of("classifier").network, "images": images(2), "class_names": CLASSES}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/shipping.md").read_text("utf-8"), re.S)), names)
    assert names["picture"].shape == (224, 224, 3)
    assert capsys.readouterr().out.strip() in CLASSES


def test_a_session_imports_only_numpy(file):
    code = """
import sys, numpy
before = set(sys.modules)
from tabconv_pl.runtime import Session
from tabconv_pl.runtime.preprocessing import CHOICES
Session(sys.argv[1])(numpy.zeros((1, 9, 9, 3), "uint8"))
print(*(name for name in set(sys.modules) - before if name.split(".")[0] not in {*sys.stdlib_module_names, "numpy"}))
"""
    assert {name.partition(".runtime")[0] for name in in_a_process(code, file).split()} == {
        f"tabconv_pl{part}" for part in ("", ".errors", "._native")
    }


def test_the_runtime_alone_has_the_packages_version():
    whole, alone = (tomllib.loads((ROOT / x / "pyproject.toml").read_text("utf-8")) for x in (".", "native"))
    assert (alone["project"]["version"], alone["build-system"]) == (whole["project"]["version"], whole["build-system"])


def test_bytes_are_normalised_as_pytorch_would(file):
    pictures = np.stack([picture(200, 150, seed) for seed in range(30)])  # more than are normalised at once
    mean, std = (torch.tensor(PICTURES[key]).view(3, 1, 1) for key in ("mean", "std"))
    floats = (torch.from_numpy(pictures).permute(0, 3, 1, 2) / 255 - mean) / std
    session = Session(file)
    np.testing.assert_array_equal(session(pictures), session(floats.double().numpy()))
    assert session(pictures[:0]).shape == (0, 5)


@given(
    st.tuples(st.integers(1, 60), st.integers(1, 60)),
    st.integers(12, 30),
    st.sampled_from(CHOICES["interpolation"]),
    st.sampled_from(list(CROP_MODES)),
)
def test_pictures_are_scaled_and_cropped_as_in_calibration(tmp_path, size, resize, interpolation, crop_mode):
    wanted = Preprocessing(12, resize, interpolation=interpolation, crop_mode=crop_mode)
    unconverted(nn.Sequential(nn.ReLU()), images(1)).save(tmp_path / "net", preprocessing=asdict(wanted))
    session, pixels = Session(tmp_path / "net"), picture(*size) // 4 + 96
    assert session.preprocessing["interpolation"] == interpolation
    ours, theirs = session.scale_and_crop(pixels), np.array(wanted.fitted(Image.fromarray(pixels)), int)
    assert abs(ours - theirs).max() <= 2 * (size[0] > size[1])  # of a tall picture, Pillow may scale the height first


def test_threads_and_forks(file):
    inputs = [images(40, side=8 + seed % 20, seed=seed).numpy() for seed in range(40)]  # more sizes than are kept
    expected, session = [*map(Session(file, threads=1), inputs)], Session(file, threads=3)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(np.array_equal, pool.map(session, inputs), expected))
    x = images(40, side=50).numpy()
    wanted = Session(file, threads=1)(x)
    assert holds_after_a_fork(lambda: np.array_equal(session(x), wanted))


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on the address space")
def test_running_out_of_memory_at_any_point_is_an_error(file):
    code = """
import os, resource, sys, numpy
from tabconv_pl.runtime import Session
session, x = Session(sys.argv[1], threads=2), numpy.ones((4, 3, 16, 1000), "float32")
session(x[:0])  # builds the program
for room in range(0, 24 << 20, 1 << 20):
    if not os.fork():
        Session(sys.argv[2], threads=2)(x)  # starts the second thread, and needs no scratch memory
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + room, -1))
        try:
            session(x)
        except MemoryError:
            resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
            os._exit(12 if numpy.array_equal(session(x), Session(sys.argv[1], threads=1)(x)) else 2)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    unconverted(nn.Sequential(nn.ReLU()), images(1)).save(plain := file.with_name("plain.tabconv"))
    assert set(in_a_process(code, file, plain).split()) == {"0", "12"}


@pytest.mark.parametrize(
    ("function", "refusal"),
    [
        (lambda n, x: n.a(x).sin().cumsum(1), r"run in PyTorch: sin \(sin\); cumsum \(cumsum\)"),
        (lambda n, x: n.a(x if x.sum() > 0 else -x), "depends on the input's values"),
        (lambda n, x: (n.a(x), 3), "each of its parts must be a tensor"),
        (lambda n, x: n.a(x) / len(x), "another batch size"),
        (lambda n, x: n.a(x).mean((2, 3), True).squeeze(), "another batch size"),
    ],
)
def test_a_network_that_a_file_cannot_hold_is_refused_and_the_old_file_stays(function, refusal, path):
    path.write_text("old")
    with pytest.raises(TabConvError, match=refusal):
        unconverted(net(function), images(2, 8)).save(path)
    assert [x.read_text() for x in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "function",
    [
        lambda n, x: n.a(x) / x.shape[2],
        lambda n, x: n.a(x).relu() if x.size(-1) > 1000 else n.a(x),
        lambda n, x: functional.interpolate(n.a(x)[..., ::2], x.shape[2:]),
    ],
)
def test_code_that_uses_the_image_size_gives_a_file_for_that_size(function, path):
    with pytest.warns(UserWarning, match=r"takes only \[8, 8\]"):
        unconverted(net(function), images(2, 8)).save(path)
    with pytest.raises(TabConvError, match="no other image size"):
        Session(path)(images(1, 8, 9).numpy())


@pytest.mark.parametrize(
    ("options", "refusal"),
    [
        ({"classes": ["a", "b"]}, "2 classes for 5 outputs"),
        ({"classes": "abcde"}, "list of names"),
        ({"preprocessing": {"mean": [0.5] * 3}}, "needs mean and std"),
        ({"preprocessing": PICTURES | {"std": [1, 0, 1]}}, "positive std"),
        ({"preprocessing": PICTURES | {"size": 0}}, "whole numbers from 1"),
        ({"preprocessing": {"meen": 0}}, "Did you mean 'mean'"),
    ],
)
def test_wrong_facts_are_not_saved(options, refusal, path):
    with pytest.raises(TabConvError, match=refusal):
        engine_of("classifier").save(path, **options)
    assert not path.exists()


def test_saving_needs_the_native_engine(path):
    with pytest.raises(TabConvError, match="back end torch"):
        compile_for("torch", nn.Sequential(conv()), images(1, 8)).save(path)


@pytest.mark.parametrize(
    ("inputs", "refusal"),
    [
        ([np.zeros((3, 8, 8))], r"takes float32 \[images, 3, 8, 8\] or another image size, not \[3, 8, 8\]"),
        ([np.zeros((1, 3, 8, 8), np.uint8)], r"takes uint8 \[images, 8, 8, 3\]"),
        ([np.zeros((1, 3, 8, 8), int)], "of type int64"),
        ([np.zeros((1, 3, 1, 8))], "smaller than the kernel"),
        ([np.full((1, 3, 8, 8), np.nan)], "NaN"),
        ([[np.zeros((3, 8, 8)), np.zeros((3, 9, 9))]], "one size"),
        ([np.zeros((1, 3, 8, 8))] * 2, "must be 1, not 2"),
        ([], "must be 1, not 0"),
    ],
)
def test_a_wrong_input_is_named(inputs, refusal):
    with pytest.raises(TabConvError, match=refusal):
        Session(FIXTURE)(*inputs)


def test_a_file_without_preprocessing_takes_no_pictures(tmp_path):
    session = Session(save("residual", tmp_path))
    assert (session.classes, session.preprocessing) == ([], {})
    with pytest.raises(TabConvError, match="mean and std"):
        session(picture(8, 8)[None])
    with pytest.raises(TabConvError, match="size and resize"):
        session.scale_and_crop(picture())


@pytest.mark.parametrize(
    ("arguments", "refusal"),
    [
        ((FIXTURES / "missing.tabconv",), "Cannot read .*missing"),
        ((FIXTURES,), "Cannot read .*directory"),
        ((FIXTURES / "model_v3_compact.safetensors",), "no .tabconv file"),
        ((FIXTURE, 0), "threads=0"),
        ((FIXTURE, 1, -1), "memory_limit=-1"),
        ((FIXTURE, 1, 50_000), "memory_limit allows 0.05 MB"),
    ],
)
def test_what_cannot_be_opened_is_named(arguments, refusal):
    with pytest.raises(TabConvError, match=refusal):
        Session(*arguments)


def refusal_of(data, path):
    path.write_bytes(data)
    with pytest.raises(TabConvError) as refusal:
        Session(path)
    return str(refusal.value)


def test_a_truncated_changed_or_later_file_is_called_that(path):
    data = FIXTURE.read_bytes()
    for place in [*range(1, 30), *range(30, len(data), 37)]:
        assert "is truncated" in refusal_of(data[:place], path)
        message = refusal_of(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :], path)
        assert "checksum is wrong" in message or place < 24
    for end in range(24, len(data), 37):
        assert "is damaged" in refusal_of(sealed(data[24:end]), path)
    assert "format version 3, and this runtime reads up to 2. Upgrade" in refusal_of(sealed(data[24:], 3), path)


@pytest.mark.parametrize(
    ("operation", "name", "value", "refusal"),
    [
        ("grid", "cells", 255, "outside the table"),
        ("grid", "bits", 31, "'bits' is out of range"),
        ("int8", "zeros", 200, "zeros are impossible"),
        ("int8", "window", 0, "window is impossible"),
        ("adaptive_average_pool", "size", 2**30, "memory_limit"),
        ("adaptive_average_pool", "size", -1, "nothing is left"),
        ("activate", "kind", 99, "'kind' is out of range"),
    ],
)
def test_impossible_numbers_are_refused_though_the_checksum_fits(operation, name, value, refusal, path):
    network = parsed(FIXTURE.read_bytes())
    next(x for x in network["nodes"] if x["operation"] == operation)["attributes"][name][...] = value
    assert refusal in refusal_of(serialised(network), path)


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        (lambda x: x["nodes"][0].update(inputs=[5]), "read before it is made"),
        (lambda x: x["nodes"][0].update(operation="exec"), "no such operation"),
        (lambda x: x["nodes"][0]["attributes"].pop("matrix"), "'matrix' does not fit"),
        (lambda x: x.update(version=2), "'input_bits' does not fit"),
        (lambda x: x.update(outputs=[999]), "read before it is made"),
        (lambda x: x.update(example=[[3, 10000, 10000]]), "memory_limit"),
        (lambda x: x.update(example=[[3, 20000, 20000]]), "too many values"),
    ],
)
def test_an_impossible_graph_is_refused(change, refusal, path):
    change(network := parsed(FIXTURE.read_bytes()))
    assert refusal in refusal_of(serialised(network), path)
