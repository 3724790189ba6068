"""The C++ kernels at every vector width, under AddressSanitizer and UBSan."""

import shutil
import subprocess
from pathlib import Path

import pytest

NATIVE = Path(__file__).parents[1] / "native"
SOURCES = [Path(__file__).parent / "native" / "check_kernels.cpp"]
SOURCES += [NATIVE / f"{name}.cpp" for name in ("pool", "generic", "avx2", "avx512")]
FLAGS = ["-std=c++17", "-O1", "-ffp-contract=off", "-Wno-psabi", "-pthread", f"-I{NATIVE}"]


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_every_width_is_right_and_stays_inside_its_arrays(tmp_path):
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["c++", *FLAGS, *sanitizers, *SOURCES, "-o", tmp_path / "check"], check=True)
    result = subprocess.run([tmp_path / "check"], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout.count(": 0 wrong")) == (0, 3), result.stdout + result.stderr
