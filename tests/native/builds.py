"""The unoptimised builds that test_native_build.py runs. They stay in build/tests, so only what changed is built again.

It needs only the standard library: as a script it makes them all, which CI does while pip is at work.
"""

import os
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
BUILDS = ROOT / "build/tests"
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize=vptr -fno-sanitize-recover=all"
FUZZING = "-fsanitize=fuzzer-no-link -fno-sanitize=function -DFUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION"
CC, CXX = ("clang", "clang++") if shutil.which("clang++") else ("cc", "c++")
ARM = "aarch64-linux-gnu-{}"
WINDOWS = "x86_64-w64-mingw32-{}-posix"
FUZZ_SECONDS = os.environ.get("TABCONV_FUZZ_SECONDS")  # for a long run, with optimisation and any seed


def output_of(*command, **options):
    return subprocess.run([*map(str, command)], stdout=subprocess.PIPE, encoding="utf-8", check=True, **options).stdout


def build(folder, source=ROOT, **settings):
    definitions = [f"-D{name}={value}" for name, value in settings.items()]
    output_of("cmake", "-S", source, "-B", folder, "-DCMAKE_BUILD_TYPE=None", *definitions)
    output_of("cmake", "--build", folder)
    return folder


def sanitized():
    return build(
        BUILDS / f"sanitized-{CC}",
        CMAKE_C_COMPILER=CC,
        CMAKE_CXX_COMPILER=CXX,
        CMAKE_C_FLAGS=SANITIZERS,
        CMAKE_CXX_FLAGS=f"{SANITIZERS} {FUZZING * (CC == 'clang')} {'-O1 -g' * bool(FUZZ_SECONDS)}",
        TABCONV_TESTS=True,
        TABCONV_AVX512=False,
    )


def for_arm():
    return _cross_build("Linux", "aarch64", ARM, TABCONV_TESTS=True)


def for_windows():
    return _cross_build("Windows", "AMD64", WINDOWS)


def _cross_build(system, processor, compiler, **settings):
    compilers = {"CMAKE_C_COMPILER": compiler.format("gcc"), "CMAKE_CXX_COMPILER": compiler.format("g++")}
    platform = {"CMAKE_SYSTEM_NAME": system, "CMAKE_SYSTEM_PROCESSOR": processor}
    return build(BUILDS / f"{system}-{processor}", **platform, **compilers, **settings)


if __name__ == "__main__":
    for make in (sanitized, for_arm, for_windows):
        make()
