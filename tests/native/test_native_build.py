"""The native code without Python: under the sanitizers, for Arm and for Windows.

Every set of kernels must give the results of the generic one, which test_kernels.py ties to the reference.
"""

import os
import platform
import shutil
import subprocess

import builds
import pytest
from builds import ARM, CC, CXX, FUZZ_SECONDS, SANITIZERS, WINDOWS, build, output_of
from paths import ROOT
from PIL import Image
from shipped import CASES, CLASSES, picture, save

from tabconv_pl.runtime import Session

EMULATOR = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]


def needs(*programs):
    missing = not all(map(shutil.which, programs)) and not os.environ.get("CI")
    return pytest.mark.skipif(missing, reason=f"needs {', '.join(programs)}")


pytestmark = needs("cmake", CXX)


@pytest.fixture(scope="module")
def sanitized():
    return builds.sanitized()


@pytest.fixture(scope="module")
def hashes(sanitized):
    return hashes_of(sanitized / "check_kernels")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    return {case: save(case, folder) for case in CASES}


def hashes_of(*command):
    return dict(line.split() for line in output_of(*command).splitlines())


def assert_classifies(files, folder, *command):
    Image.fromarray(picture()).save(folder / "picture.ppm")
    session = Session(files["classifier"])
    (logits,) = session(session.scale_and_crop(picture())[None])
    lines = [line.split("\t") for line in output_of(*command, files["classifier"], folder / "picture.ppm").splitlines()]
    assert [(int(index), name) for index, _, name in lines] == [(i, CLASSES[i]) for i in (-logits).argsort()]
    assert [float(logit) for _, logit, _ in lines] == pytest.approx(sorted(logits, reverse=True), abs=1e-6)


def test_every_vector_width_agrees_under_address_sanitizer_and_ubsan(hashes):
    own = {"avx512_vnni", "avx512", "avx_vnni"} if platform.machine() == "x86_64" else {"neon"}
    assert len(set(hashes.values())) == 1
    if "avx512" in own - hashes.keys() and not os.environ.get("CI"):
        pytest.skip("the AVX-512 kernels need SIMDe's headers")
    assert {"generic", *own} <= hashes.keys()


def test_the_example_builds_against_the_installed_library_and_gives_pythons_answer(sanitized, files, tmp_path):
    output_of("cmake", "--install", sanitized, "--prefix", tmp_path / "installed")
    settings = {"CMAKE_PREFIX_PATH": tmp_path / "installed", "CMAKE_C_COMPILER": CC, "CMAKE_C_FLAGS": SANITIZERS}
    assert_classifies(files, tmp_path, build(tmp_path / "example", ROOT / "examples", **settings) / "classify")


def test_each_wrong_call_has_its_status_and_message(sanitized, files):
    assert subprocess.run([sanitized / "check_api", files["classifier"]], check=False).returncode == 0


@needs("clang++")
def test_the_thread_pool_has_no_race_and_thread_sanitizer_would_find_one(tmp_path):
    sources = [ROOT / "native/runtime" / f"{name}.cpp" for name in ("pool", "system", "workspace")]
    program = tmp_path / "check_pool"
    flags = ["-std=c++17", "-fsanitize=thread", "-I", ROOT / "native", "-o", program]
    output_of("clang++", *flags, ROOT / "tests/native/check_pool.cpp", *sources)
    command = ["setarch", "--addr-no-randomize", program]  # older sanitizers cannot start under a wider randomisation
    assert output_of(*command) == "0 failures\n"
    assert "data race" in subprocess.run([*command, "racing"], capture_output=True, text=True, check=False).stderr


@needs("clang++")
def test_fuzzing_the_loader(sanitized, files, tmp_path):
    length = [f"-max_total_time={FUZZ_SECONDS}"] if FUZZ_SECONDS else ["-seed=1", "-runs=3000"]
    # The fuzzer watches its peak memory, which would start at that of pytest but for a small process between them.
    output_of(
        "timeout",
        "0",
        sanitized / "fuzz_file",
        *length,
        "-timeout=120",
        tmp_path,
        files["classifier"].parent,
        cwd=tmp_path,
    )
    assert len(list(tmp_path.iterdir())) > 50  # the inputs that reached new code


@needs(ARM.format("g++"), EMULATOR[0])
def test_arm_agrees_and_runs_a_file_from_this_processor(hashes, files, tmp_path):
    folder = builds.for_arm()
    expected = dict.fromkeys(("neon_dot", "neon", "generic"), hashes["generic"])
    assert hashes_of(*EMULATOR, folder / "check_kernels") == expected
    assert_classifies(files, tmp_path, *EMULATOR, folder / "classify")


@needs(ARM.format("g++"))
def test_the_compiler_decides_the_kernels_and_not_the_name_of_the_processor(tmp_path):
    """No CMAKE_SYSTEM_PROCESSOR is given, so CMake names this computer's."""
    compilers = [f"-DCMAKE_{name}_COMPILER={ARM.format(program)}" for name, program in (("C", "gcc"), ("CXX", "g++"))]
    output_of("cmake", "-S", ROOT, "-B", tmp_path, "-DCMAKE_EXPORT_COMPILE_COMMANDS=ON", *compilers)
    commands = (tmp_path / "compile_commands.json").read_text()
    assert ("neon.cpp" in commands, "avx2" in commands) == (True, False)


@needs(WINDOWS.format("g++"))
def test_the_library_and_the_example_build_for_windows_and_need_no_dll_of_the_compilers():
    folder = builds.for_windows()
    assert (folder / "classify.exe").exists()
    headers = output_of("x86_64-w64-mingw32-objdump", "-p", folder / "libtabconv.dll")
    assert "tabconv_run" in headers
    assert {line.split()[-1] for line in headers.splitlines() if "DLL Name" in line} == {"KERNEL32.dll", "msvcrt.dll"}
