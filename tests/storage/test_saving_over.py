"""Saving over a file changes its content and nothing else."""

import csv
import os
import subprocess
import sys

import pytest
import torch
from networks import Residual, images

import tabconv_pl
from tabconv_pl import TabConvConfig, TabConvError
from tabconv_pl.cli.predictions import write_predictions
from tabconv_pl.storage.atomic import atomic_path, write_text

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's links and permissions")


@pytest.fixture(scope="module", params=["model file", "engine"])
def save(request):
    tables = tabconv_pl.tabularize(Residual(), images(32), TabConvConfig(v=1, k=32))
    if request.param == "engine":
        return tabconv_pl.compile(tables, images(1)).save
    return lambda path: tabconv_pl.save(tables, path)


def test_a_link_and_the_permissions_stay(save, tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o600)
    (tmp_path / "link").symlink_to("real")
    save(tmp_path / "link")
    save(tmp_path / "new")
    assert (tmp_path / "link").is_symlink()
    assert (real.stat().st_mode & 0o777, real.read_bytes()) == (0o600, (tmp_path / "new").read_bytes())


def test_a_pipe_is_not_replaced(save, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(TabConvError, match="not a file"):
        save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_the_next_save_removes_what_a_killed_one_left_but_not_what_a_living_one_writes(tmp_path):
    code = (
        "import os, pathlib, sys; from tabconv_pl.storage.atomic import atomic_path\n"
        "with atomic_path(pathlib.Path(sys.argv[1])) as scratch: scratch.write_text('half'); os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", code, path := tmp_path / "net[1]"], check=False)
    assert len(list(tmp_path.iterdir())) == 1
    with atomic_path(path) as scratch:
        scratch.write_text("slow")
        write_text(path, "quick")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "slow")


def test_line_breaks_in_names_split_no_row(tmp_path):
    names = ["a\rb.jpg", "c\nd.jpg", "e\r\nf.jpg"]
    write_predictions(tmp_path / "out.csv", names, torch.eye(3), ["x\ry", "z", "z"])
    with (tmp_path / "out.csv").open(newline="") as file:
        assert [row[:2] for row in csv.reader(file)][1:] == [[names[0], "x\ry"], [names[1], "z"], [names[2], "z"]]
