"""A kill, Ctrl-C or a full disk loses nothing, and the same command goes on."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from test_cli import refusal, report_in

from tabconv_pl.cli import main
from tabconv_pl.storage import atomic

FIT = ["fit", "--config=demo", "--trainer.logger=false", "--trainer.limit_train_batches=2", "--out=out",
       "--tabconv.calibration_images=64", "--data.test_images=32"]  # fmt: skip
OUTPUTS = ("model.safetensors", "report.json", "report.html", "config.yaml")

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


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


@pytest.mark.slow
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


def test_two_runs_cannot_share_a_folder(capsys):
    Path("out").mkdir()
    with FileLock("out/.lock"):
        assert "Another run is using" in refusal(capsys, *FIT)
