"""Containers, a GPU's switches, and native libraries that print or cannot be loaded."""

import ctypes
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import torch
from networks import Net, Residual, conv, error, images, norm

from tabconv_pl import TabConvConfig, tabularize
from tabconv_pl.support import machine

V1, V2 = "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
MEMORY = {
    "version 2, nested": (
        "0::/pod/app",
        {f"{V2}pod/memory.max": 1000, f"{V2}pod/memory.current": 700, f"{V2}pod/memory.stat": "inactive_file 50"}
        | {f"{V2}pod/app/memory.max": "max", f"{V2}pod/app/memory.current": 1},
    ),
    "version 1, seen as the top": (
        "3:cpu:/\n2:memory:/docker/a:b",
        {f"{V1}memory.limit_in_bytes": 900, f"{V1}memory.usage_in_bytes": 600}
        | {f"{V1}memory.stat": "active_file 1\ntotal_active_file 20\ntotal_inactive_file 30"},
    ),
}
QUOTAS = {
    "version 2, nested": ("0::/pod/app", {f"{V2}pod/cpu.max": "50000 100000", f"{V2}pod/app/cpu.max": "max 100000"}),
    "version 1, seen as the top": (
        "4:cpuset:/\n3:cpu,cpuacct:/docker/a",
        {f"{V2}cpu/cpu.cfs_quota_us": 100000, f"{V2}cpu/cpu.cfs_period_us": 100000},
    ),
}


def container(root, groups, files):
    for name, content in (files | {"proc/self/cgroup": groups}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")
    return root


@pytest.mark.parametrize("kind", MEMORY)
def test_a_containers_memory(kind, tmp_path):
    assert machine.available_memory(container(tmp_path, *MEMORY[kind])) == 350


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores")
@pytest.mark.parametrize("kind", QUOTAS)
def test_a_containers_quota_of_time(kind, tmp_path):
    from tabconv_pl._native import usable_cores

    assert usable_cores(str(tmp_path)) == len(os.sched_getaffinity(0))
    assert usable_cores(str(container(tmp_path, *QUOTAS[kind]))) == 1


def test_a_gpus_shortcuts_do_not_keep_a_batch_norm_from_folding(monkeypatch):
    """A stand-in for a GPU: its convolutions round their inputs and weights whenever its switches allow that."""
    real = torch.nn.functional.conv2d

    def convolve(x, weight, *more):
        is_coarse = torch.backends.cudnn.allow_tf32 or torch.is_autocast_enabled("cuda")
        return real(*(y.bfloat16().float() if is_coarse else y for y in (x, weight)), *more)

    monkeypatch.setattr(torch.nn.functional, "conv2d", convolve)
    model = Net(lambda m, x: m.b(m.norm(m.a(x))), a=conv(3), norm=norm(), b=conv()).eval()
    torch.set_autocast_enabled("cuda", True)
    try:
        tables = tabularize(model, images(32), TabConvConfig(v=1, k=32))
        assert (torch.backends.cudnn.allow_tf32, torch.is_autocast_enabled("cuda")) == (True, True)
    finally:
        torch.set_autocast_enabled("cuda", False)
    assert isinstance(tables.norm, torch.nn.Identity)


@pytest.mark.skipif(os.name != "posix", reason="prints through the C library")
def test_the_solvers_debug_lines_stay_out_of_the_console(monkeypatch, capfd):
    real, c_library = scipy.optimize.milp, ctypes.CDLL(None)

    def chatty(*args, **kwargs):
        c_library.puts(b"HighsMipSolverData::transformNewIntegerFeasibleSolution tmpSolver.run();")
        c_library.puts(b"Another thread's line")
        return real(*args, **kwargs)

    monkeypatch.setattr(scipy.optimize, "milp", chatty)
    tabularize(Residual(), images(64))
    c_library.fflush(None)
    assert set(capfd.readouterr().out.splitlines()) == {"Another thread's line"}


@pytest.mark.parametrize("config", ["tables", TabConvConfig(encoder="kmeans", v=1, k=32)])
def test_on_macos_faiss_is_never_loaded_and_the_tables_are_as_good(config, monkeypatch):
    model, x, test = Residual().eval(), images(), images(seed=1)
    with_faiss = error(tabularize(model, x, config)(test), model(test))
    monkeypatch.setattr("tabconv_pl.encoders.clustering.sys", SimpleNamespace(platform="darwin"), raising=False)
    monkeypatch.setitem(sys.modules, "faiss", None)
    assert error(tabularize(model, x, config)(test), model(test)) < 1.15 * with_faiss


def test_our_weighted_kmeans_by_hand():
    from tabconv_pl.encoders.clustering import weighted_kmeans

    points, weights = np.array([[0.1], [10], [14], [100]], np.float32), np.array([5, 3, 1, 2])
    centroids = weighted_kmeans(points, 3, 4, 0, weights, np.zeros((1, 1), np.float32))
    assert (centroids[0, 0], sorted(centroids[1:, 0])) == (0, [11, 100])
