"""A kill, Ctrl-C or a full disk loses nothing, and the same command goes on."""

import errno
import functools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from commands import refusal, report_in
from filelock import FileLock
from paths import FIXTURES

from tabconv_pl.callbacks import distiller, stages
from tabconv_pl.cli import main
from tabconv_pl.models.classifier import Classifier
from tabconv_pl.report.files import LAYERS_HEADER
from tabconv_pl.storage import atomic

FIT = [
    "fit",
    "--config=demo",
    "--trainer.logger=false",
    "--trainer.limit_train_batches=2",
    "--out=out",
    "--tabconv.calibration_images=64",
    "--data.test_images=32",
    "--tabconv.m=0",
    "--tabconv.k=4",
    "--retrain.epochs=0",
]
OUTPUTS = ("model.safetensors", "report.json", "report.html", "config.yaml")

pytestmark = [pytest.mark.filterwarnings("ignore:LightningCLI's args"), pytest.mark.usefixtures("_quick_reports")]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outputs():
    return {name: Path("out", name).read_bytes() for name in OUTPUTS}


def fill_the_disk_at(monkeypatch, name, successes=0):
    """The disk takes the bytes and then fails to flush them, as a full one may."""
    written, real = [], os.fsync

    def fsync(descriptor):
        written.extend(Path("out").rglob(f".{name}.*.partial"))
        if len(set(written)) > successes:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    monkeypatch.setattr(atomic.os, "fsync", fsync)


@pytest.mark.parametrize("name", ["last.ckpt", "model.safetensors", "report.json"])
def test_a_full_disk_at_each_stage(name, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        fill_the_disk_at(patch, name)
        assert "No space left" in refusal(capsys, *FIT, "--trainer.max_epochs=1")
    assert [*Path("out").rglob(name), *Path("out").rglob("*.partial")] == []
    main([*FIT, "--trainer.max_epochs=1"])
    assert ("Epoch 1 of 1" in capsys.readouterr().err) == (name == "last.ckpt")
    assert report_in("out")["test_images"] == 32


def test_an_interrupted_overwrite_keeps_the_old_run_and_continues(monkeypatch, capsys):
    main([*FIT, "--trainer.max_epochs=1"])
    before, checkpoint = outputs(), Path("out/checkpoints/last.ckpt").read_bytes()
    command = [*FIT, "--trainer.max_epochs=2", "--overwrite"]
    with monkeypatch.context() as patch:
        fill_the_disk_at(patch, "last.ckpt", successes=1)
        refusal(capsys, *command)
    assert outputs() == before
    assert Path("out/being-replaced/last.ckpt").read_bytes() == checkpoint
    main(command)
    log = capsys.readouterr().err
    assert ("Epoch 1 of 2" in log, "Epoch 2 of 2" in log) == (False, True)
    assert all(content != before[name] for name, content in outputs().items())
    assert not Path("out/being-replaced").exists()


def test_a_kill_while_the_model_is_written():
    script = (
        "import os, pathlib, sys; from tabconv_pl.cli import main; from tabconv_pl.storage import model_file\n"
        "model_file.save_file = lambda _, path, __: (path.write_bytes(b'half'), os.kill(os.getpid(), 9))\n"
        "main(sys.argv[1:])"
    )
    command = [*FIT, "--trainer.max_epochs=1"]
    assert subprocess.run([sys.executable, "-c", script, *command], check=False).returncode == -signal.SIGKILL
    assert not Path("out/model.safetensors").exists()
    main(command)
    assert all(outputs().values())
    assert not list(Path("out").rglob("*.partial"))


def test_truncated_checkpoints(capsys):
    command = [*FIT, "--trainer.max_epochs=1", "--retrain.epochs=1", "--trainer.limit_val_batches=1"]
    main(command)
    before, (retraining,) = outputs()["model.safetensors"], Path("out/checkpoints").glob("retraining-*")
    for path in (retraining, Path("out/checkpoints/last.ckpt")):
        Path("out/report.json").unlink()
        path.write_bytes(path.read_bytes()[:5000])
        if path == retraining:
            main(command)
            assert f"{retraining} is truncated" in capsys.readouterr().err
            assert outputs()["model.safetensors"] == before
    assert "last.ckpt is truncated, so this run cannot resume from it" in refusal(capsys, *command)


def test_two_runs_cannot_share_a_folder(capsys):
    Path("out").mkdir()
    with FileLock("out/.lock"):
        assert "Another run is using" in refusal(capsys, *FIT)


def signal_at(monkeypatch, owner, name, number, call=1):
    """The process gets the signal as the function is called for that time."""
    real, calls = getattr(owner, name), []

    @functools.wraps(real, updated=())
    def signalling(*args, **kwargs):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(number)
        return real(*args, **kwargs)

    monkeypatch.setattr(owner, name, signalling)


@pytest.fixture
def _harmless_signals():
    """Or a failing test would end the whole run."""
    before = signal.signal(signal.SIGTERM, lambda *_: None), signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGTERM, before[0])
    signal.signal(signal.SIGINT, before[1])


STAGES = {
    "training": (Classifier, "training_step"),
    "conversion": (stages, "make_plan"),
    "retraining": (distiller.Distiller, "training_step"),
}


@pytest.mark.usefixtures("_harmless_signals")
@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_ends_the_run_with_its_status_and_says_how_to_resume(stage, number, status, monkeypatch, capsys):
    signal_at(monkeypatch, *STAGES[stage], number)
    with pytest.raises(SystemExit) as stop:
        main([*FIT, "--trainer.max_epochs=1", "--retrain.epochs=1"])
    assert stop.value.code == status
    assert "same command again to resume" in capsys.readouterr().err
    assert not Path("out/model.safetensors").exists()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.usefixtures("_harmless_signals")
@pytest.mark.parametrize(
    ("stage", "recipe"),
    [
        ("training", "--trainer.num_sanity_val_steps=1"),
        ("training", "--model.muon_rate=0.02"),
        ("retraining", "--retrain.epochs=2"),
    ],
)
def test_a_resumed_fit_ends_with_the_weights_of_an_uninterrupted_one(stage, recipe, monkeypatch):
    command = [*FIT, "--trainer.max_epochs=3", recipe]
    main([*command, "--out=whole"])
    with monkeypatch.context() as patch:
        signal_at(patch, *STAGES[stage], signal.SIGTERM, call=4)
        with pytest.raises(SystemExit):
            main(command)
    main(command)
    saved = list(Path("whole/checkpoints").glob("*.ckpt"))
    assert len(saved) == 1 + (stage == "retraining")
    for path in saved:
        whole, resumed = (torch.load(f"{out}/checkpoints/{path.name}")["state_dict"] for out in ("whole", "out"))
        torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert Path("whole/model.safetensors").read_bytes() == Path("out/model.safetensors").read_bytes()


def names_in(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("[!.]*") if path.is_file()}


def test_overwriting_leaves_the_files_of_one_run(monkeypatch, capsys):
    command = [*FIT, "--trainer.max_epochs=1", "--retrain.epochs=1"]
    main(command)
    first, steps = names_in("out"), []
    for name in (
        "model.onnx",
        "predictions.csv",
        "benchmark.json",
        "checkpoints/search-0123456789ab.json",
        "notes.txt",
    ):
        Path("out", name).touch()
    Path("out/layers.yaml").write_text(LAYERS_HEADER + "tabconv: {layers: {'3': exact}}")
    monkeypatch.setattr(distiller.Distiller, "on_train_batch_start", lambda *_: steps.append(None))
    main([*command, "--overwrite"])
    assert (names_in("out"), len(steps)) == (first | {"notes.txt"}, 2)

    shutil.copy("out/checkpoints/last.ckpt", "elsewhere.ckpt")
    for weights, kept in (("out/checkpoints/last.ckpt", {"checkpoints/last.ckpt"}), ("elsewhere.ckpt", set())):
        main(["tabularize", *FIT[1:], f"--weights={weights}", "--overwrite"])
        assert names_in("out") == {*OUTPUTS, "notes.txt", *kept}
    other = FIXTURES / "model_v3_compact.safetensors"
    assert "holds another model" in refusal(capsys, "export", *FIT[1:], f"--weights={other}")
    main(["sweep", *FIT[1:], "--weights=elsewhere.ckpt", "--grid.k=[4]", "--overwrite"])
    assert {name for name in names_in("out") if "points" not in name} == {"config.yaml", "report.html", "notes.txt"}


def test_a_users_own_checkpoints_do_not_pile_up_and_a_late_refusal_is_one_message(capsys):
    command = [*FIT, "--trainer.callbacks=ModelCheckpoint", "--ckpt_path=last", "--overwrite"]
    for epochs in (1, 2):
        main([*command, f"--trainer.max_epochs={epochs}"])
    assert names_in("out/checkpoints") == {"last.ckpt", "epoch=1-step=4.ckpt"}
    assert "`val_check_interval` (9) must be" in refusal(capsys, *command, "--trainer.val_check_interval=9")


def test_at_no_moment_does_a_new_model_lie_beside_an_old_report_or_config(monkeypatch):
    main([*FIT, "--trainer.max_epochs=1"])
    old, moments, real = outputs(), [], Path.replace

    def replace(source, target):
        real(source, target)
        moments.append({Path("out", x).read_bytes() == old[x] for x in OUTPUTS if Path("out", x).exists()})

    monkeypatch.setattr(Path, "replace", replace)
    main([*FIT, "--trainer.max_epochs=1", "--tabconv.k=8", "--overwrite"])
    assert (moments[0], moments[-1]) == ({True}, {False})
    assert {True, False} not in moments
