"""Keep a native library's chatter out of standard output."""

import ctypes
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STANDARD_OUTPUT = 1

_one_at_a_time = threading.RLock()


@contextmanager
def without_lines(start: bytes) -> Iterator[None]:
    """Whatever else is printed meanwhile, as by another thread, comes out at the end."""
    if sys.__stdout__ is None:  # a program without a console
        yield
        return
    c_library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    with _one_at_a_time, tempfile.TemporaryFile() as caught, os.fdopen(os.dup(STANDARD_OUTPUT), "wb") as console:
        os.dup2(caught.fileno(), STANDARD_OUTPUT)
        try:
            yield
        finally:
            c_library.fflush(None)
            os.dup2(console.fileno(), STANDARD_OUTPUT)
            caught.seek(0)
            console.writelines(line for line in caught if not line.startswith(start))
