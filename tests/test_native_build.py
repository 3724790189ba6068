"""Every set of C++ kernels gives the results of the generic one, which test_kernels.py ties to the reference."""

import platform
import shutil
import subprocess
from pathlib import Path

import pytest

NATIVE = Path(__file__).parents[1] / "native"
CROSS_COMPILER, EMULATOR = "aarch64-linux-gnu-g++", "qemu-aarch64"

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")


def hashes(folder, compiler, sets, *flags, runner=()):
    sources = [*NATIVE.glob("runtime/*.cpp"), *(NATIVE / "isa" / f"{name}.cpp" for name in sets)]
    sources.append(Path(__file__).parent / "native" / "check_kernels.cpp")
    options = ["-std=c++17", "-O1", "-ffp-contract=off", "-Wno-psabi", "-pthread", f"-I{NATIVE}", *flags]
    subprocess.run([compiler, *options, *sources, "-o", folder / "check", "-ldl"], check=True)
    output = subprocess.run([*runner, folder / "check"], stdout=subprocess.PIPE, text=True, check=True).stdout
    results = dict(line.split() for line in output.splitlines())
    assert list(results) == sets
    return set(results.values())


@pytest.fixture(scope="module")
def on_this_processor(tmp_path_factory):
    sets, flags = ["generic", "neon"], ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    if platform.machine() not in ("aarch64", "arm64"):
        sets, flags = ["generic", "avx2", "avx512"], [*flags, "-march=native"]
    return hashes(tmp_path_factory.mktemp("native"), "c++", sets, *flags)


def test_every_vector_width_agrees_under_address_sanitizer_and_ubsan(on_this_processor):
    assert len(on_this_processor) == 1


@pytest.mark.skipif(
    not (shutil.which(CROSS_COMPILER) and shutil.which(EMULATOR)), reason="needs an Arm compiler and qemu"
)
def test_neon_agrees_under_emulation(on_this_processor, tmp_path):
    assert hashes(tmp_path, CROSS_COMPILER, ["generic", "neon"], "-static", runner=[EMULATOR]) == on_this_processor
