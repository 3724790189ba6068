"""Write a file so that it is either whole or as it was before."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from safetensors import SafetensorError

from tabconv_pl.errors import TabConvError, first_line


@contextmanager
def atomic_path(path: Path, before_replacing: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    scratch = path.parent / f".{path.name}.{secrets.token_hex(4)}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
        mode = scratch.stat().st_mode
        yield scratch
        scratch.chmod(mode)  # safetensors makes its files private, whatever the umask
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        before_replacing()
        scratch.replace(path)
    except (OSError, SafetensorError) as error:
        raise TabConvError(f"Cannot write {path} ({first_line(error)}). Free space or choose another place.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def remove_partial_files(folder: Path) -> None:
    """What a killed process left behind. Nobody else may be writing there."""
    for path in folder.glob(".*.????????.partial"):
        path.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")  # a file name need not be text
