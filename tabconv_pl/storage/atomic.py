"""Write a file so that it is either whole or as it was before."""

import glob
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock
from safetensors import SafetensorError

from tabconv_pl.errors import TabConvError, first_line

LOCK = ".lock"


@contextmanager
def atomic_path(path: Path, before_replacing: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded.

    As with a plain write, a link is followed and an existing file keeps its permissions and its owner. The scratch file
    has a private folder, whose lock shows that its writer is alive.
    """
    target = Path(os.path.realpath(path))
    folder = target.parent / f".{target.name}.{secrets.token_hex(4)}.partial"
    try:
        if os.path.lexists(target) and not target.is_file():
            raise TabConvError(f"Cannot write {path}: it is a folder or a device, not a file. Choose another name.")
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_partial_files(target.parent, glob.escape(target.name))
        folder.mkdir(0o700)
        with FileLock(folder / LOCK):
            (scratch := folder / f"new{target.suffix}").touch()
            usual = scratch.stat()  # safetensors makes its files private, whatever the umask
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            _pass_on(target.stat() if target.exists() else usual, scratch)
            before_replacing()
            scratch.replace(target)
    except (OSError, SafetensorError) as error:
        raise TabConvError(f"Cannot write {path} ({first_line(error)}). Free space or choose another place.") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_partial_files(folder: Path, name: str = "*") -> None:
    """What a killed process left behind."""
    for path in folder.glob(f".{name}.????????.partial"):
        with suppress(OSError):  # it is in use, or another user's
            if path.is_file():  # of an earlier release
                path.unlink()
            elif any(inner.name != LOCK for inner in path.iterdir()):  # or its writer may be about to lock it
                with FileLock(path / LOCK, timeout=0):
                    pass
                shutil.rmtree(path)


def _pass_on(old: os.stat_result, new: Path) -> None:
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):
            with suppress(OSError):  # only root may give a file away
                os.chown(new, owner, old.st_gid)
    new.chmod(old.st_mode)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode(errors="backslashreplace"))  # a file name need not be text
