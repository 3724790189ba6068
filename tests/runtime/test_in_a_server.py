"""A Session among threads and processes, and within its limit on memory."""

import copy
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import timeit
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from networks import conv, images
from shipped import CLASSES, PICTURES, save
from torch import nn

import tabconv_pl
from tabconv_pl import TabConvError
from tabconv_pl.engine import compile_for
from tabconv_pl.runtime import Session

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's account of the process")

# It prints the megabytes that the process has gained: at most, and once the session is gone.
MEASURED = """
import sys, numpy as np
from concurrent.futures import ThreadPoolExecutor
from tabconv_pl.runtime import Session

def megabytes(key):
    return int(next(line for line in open("/proc/self/status") if line.startswith(key)).split()[1]) * 1024 / 1e6

pixels = np.ones(700 * 700, np.float32)
with ThreadPoolExecutor(4) as pool:
    Session(sys.argv[1])
    before, session = megabytes("VmRSS"), Session(sys.argv[1], 1, float(sys.argv[2]))
    {work}
    del session
    print(megabytes("VmHWM") - before, megabytes("VmRSS") - before)
"""


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Its activations are large, and its output is small."""
    model = nn.Sequential(conv(1, 16), nn.ReLU(), conv(16, 16), nn.ReLU(), conv(16, 1), nn.AdaptiveAvgPool2d(1))
    path = tmp_path_factory.mktemp("wide") / "net.tabconv"
    compile_for(tabconv_pl.backend(), model.eval(), images(1, 1)).save(path)
    return path


def needed(session, x):
    with pytest.raises(TabConvError, match="memory_limit") as refusal:
        session(x)
    return float(re.search(r"([\d.e+]+) MB", str(refusal.value))[1]) * 1e6


def gained(path, limit, work):
    command = [sys.executable, "-c", MEASURED.format(work=work), path, str(limit)]
    return [*map(float, subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_needs_no_file_and_keeps_the_settings(duplicate, tmp_path):
    session, x = Session(path := save("classifier", tmp_path), threads=3, memory_limit=5e6), images(2).numpy()
    path.unlink()
    other = duplicate(session)
    assert np.array_equal(other(x), session(x))
    assert (other.classes, other.threads, other.preprocessing["size"]) == (CLASSES, 3, PICTURES["size"])
    with pytest.raises(TabConvError, match="allows 5 MB"):
        other(np.zeros((1, 3, 500, 500), np.float32))


def test_a_refusal_names_the_whole_need_at_once(wide):
    x = np.ones((1, 1, 400, 400), np.float32)
    (need,) = {needed(Session(wide, 1, limit), x) for limit in (1e6, 5e6, 20e6)}
    assert Session(wide, 1, need)(x).shape == (1, 1, 1, 1)
    assert needed(Session(wide, 1, 0.99 * need), x) == need


@on_linux
def test_that_need_is_what_a_run_takes(wide):
    need = needed(Session(wide, 1, 1e6), np.ones((1, 1, 700, 700), np.float32)) / 1e6
    most, _ = gained(wide, need * 1e6, "session(pixels.reshape(1, 1, 700, 700))")
    assert 0.8 * need < most < need + 3


@on_linux
def test_many_sizes_and_threads_stay_within_the_limit_and_leave_nothing(wide):
    work = "list(pool.map(lambda n: session(pixels[: n * n].reshape(1, 1, n, n)), range(500, 520)))"
    most, left = gained(wide, 120e6, work)
    assert most < 120 + 3
    assert left < 10


@on_linux
def test_a_size_is_refused_before_anything_is_allocated(wide):
    work = """
    for side in (5000, 40000, 50000):
        try: session(np.broadcast_to(np.float64(1), (1, 1, side, side)))
        except Exception as error: assert type(error).__name__ == "TabConvError"
        else: sys.exit(1)"""
    assert gained(wide, 1e9, work)[0] < 20


def test_calls_that_wait_for_room_give_their_own_answers(wide):
    inputs = [images(1 + seed % 3, 1, 100 + seed % 5, seed).numpy() for seed in range(24)]
    session = Session(wide, 2, needed(Session(wide, 2, 1e6), inputs[4]))
    with ThreadPoolExecutor(6) as pool:
        assert all(map(np.array_equal, pool.map(session, inputs), map(Session(wide), inputs)))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
@pytest.mark.parametrize("kind", ["session", "engine"])
def test_a_signal_is_handled_before_the_batch_ends(kind, tmp_path):
    """The handler spoils the last image. The answer shows that only if the call had not yet read it."""
    model = nn.Sequential(conv(1, 64), *(conv(64, 64) for _ in range(4)), nn.AdaptiveAvgPool2d(1)).eval()
    engine, x = compile_for(tabconv_pl.backend(), model, images(1, 1, 32)), torch.zeros(1, 1, 32, 32)
    engine.save(tmp_path / "net")
    call = engine if kind == "engine" else Session(tmp_path / "net", 1)
    while min(timeit.repeat(lambda: call(x), number=1, repeat=2)) < 0.3:  # noqa: B023  long on any processor
        x = x.repeat(2, 1, 1, 1)
    before = signal.signal(signal.SIGUSR1, lambda *_: x[-1].fill_(100))
    (timer := threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGUSR1))).start()
    try:
        answers = call(x)
    finally:
        timer.join()  # without its handler the signal would end the process
        signal.signal(signal.SIGUSR1, before)
    assert (answers[0] != answers[-1]).any()
